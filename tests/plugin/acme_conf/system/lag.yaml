name: lag
pole: 0.5
