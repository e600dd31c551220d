name: rover
