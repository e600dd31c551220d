name: vanderpol
