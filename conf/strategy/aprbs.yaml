name: aprbs
min_hold: 1
max_hold: 10
