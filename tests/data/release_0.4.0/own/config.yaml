format: 4
system:
  object: Own
strategy:
  name: local
seed: 0
steps: 14
stop_at_error: null
score_every: 10
label: null
horizon: null
inputs_per_plan: null
warmup: 5
starts: 4
weights: region
tracking: closest
kernel:
  name: rq_linear
noise_std: null
max_points: 500
discount_outside: true
acquisition:
  name: mutual_information
reference: sobol
reference_points: 128
safety: 0.999
propagation: linear
replan_threshold: 5.0
background: false
gp:
  name: default
learn_prior: false
sensor_std: auto
robust: true
memory: null
problem:
  object: Problem
  region:
    low:
    - 0.2
    - 0.0
    high:
    - 1.0
    - 1.0
  inputs:
    low:
    - 0.0
    high:
    - 1.0
  angles: []
  limits:
    low:
    - 0.0
    high:
    - 1.05
  max_input_change: null
log: null
