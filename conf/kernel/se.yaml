name: se
