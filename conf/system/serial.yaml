name: serial
address: ???  # such as /dev/ttyACM0 or COM3
outputs: ???  # each signal by name; see docs/connections.md
inputs: ???
disturbances: null
enable: null  # the run pauses while this is 0
timeout: null  # seconds per request; a fifth of the period
patience: 60  # seconds, for which a failing link is tried again
baudrate: 115200
