name: track
setpoint: null  # a value per output, or a row of them per step
outputs: null  # all
weights: null
move_weight: 0.1
learn: true
