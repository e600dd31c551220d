name: modbus
address: ???  # tcp://HOST:PORT, or a serial port for RTU
outputs: ???  # each signal by name; see docs/connections.md
inputs: ???
disturbances: null
heartbeat: null  # toggled at every step
enable: null  # the run pauses while this is 0
timeout: null  # seconds per request; a fifth of the period
patience: 60  # seconds, for which a failing link is tried again
unit: 1
word_order: big
baudrate: 19200
parity: E
stopbits: 1
