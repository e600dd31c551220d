defaults:
  - config
  - override system: modbus
  - override strategy: lookahead
  - _self_

system:
  address: tcp://127.0.0.1:5020  # or a serial port, for RTU
  outputs:
    level:
      at: input 0
      type: float32
      region: [0.25, 0.75]  # where the model must be accurate
      limits: [0.05, 0.95]
  inputs:
    valve:
      at: holding 0
      scale: 0.0001
      readback: {at: input 2, scale: 0.0001}
      limits: [0.3, 1]
      safe_input: 0.4
  heartbeat: coil 0
  enable: discrete 0

period: 0.25  # seconds per step
steps: 100
track:
  setpoint: [0.6]
  steps: 40
