name: opcua
address: ???  # opc.tcp://HOST:PORT
outputs: ???  # each signal by name; see docs/connections.md
inputs: ???
disturbances: null
heartbeat: null  # toggled at every step
enable: null  # the run pauses while this is 0
timeout: null  # seconds per request; a fifth of the period
patience: 60  # seconds, for which a failing link is tried again
user: null  # with LOCAL_TORCH_PASSWORD in the environment
certificate: null
private_key: null
server_certificate: null
policy: Basic256Sha256
