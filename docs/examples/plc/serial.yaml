defaults:
  - config
  - override system: serial
  - override strategy: lookahead
  - _self_

system:
  address: /dev/ttyACM0
  outputs:
    level:
      region: [0.25, 0.75]  # where the model must be accurate
      limits: [0.05, 0.95]
  inputs:
    valve:
      limits: [0.3, 1]
      safe_input: 0.4
  enable: enable

period: 0.25  # seconds per step
steps: 100
track:
  setpoint: [0.6]
  steps: 40
