name: track
setpoint: null  # a value or a zone per output, or a row of them per step
outputs: null  # all
weights: null
move_weight: 0.1
input_target: null  # by input
price: null  # by input
learn: true
