name: maglev
