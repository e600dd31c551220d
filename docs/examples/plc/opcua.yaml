defaults:
  - config
  - override system: opcua
  - override strategy: lookahead
  - _self_

system:
  address: opc.tcp://127.0.0.1:4840
  outputs:
    level:
      at: Tank/Level
      region: [0.25, 0.75]  # where the model must be accurate
      limits: [0.05, 0.95]
  inputs:
    valve:
      at: Tank/Valve
      limits: [0.3, 1]
      safe_input: 0.4
  heartbeat: Tank/Heartbeat
  enable: Tank/Enable

period: 0.25  # seconds per step
steps: 100
track:
  setpoint: [0.6]
  steps: 40
