format: 4
system:
  name: toy
strategy:
  name: local
seed: 0
steps: 14
stop_at_error: null
score_every: 10
label: paper
horizon: 10
inputs_per_plan: 7
warmup: 5
starts: 2
weights: lengthscales
tracking: sum
kernel:
  name: se
noise_std: null
max_points: 4096
discount_outside: false
acquisition:
  name: mutual_information
reference: sobol
reference_points: 128
safety: 0.999
propagation: linear
replan_threshold: null
background: false
gp:
  name: default
learn_prior: false
sensor_std: 0.0
robust: false
memory: null
fallback: false
problem:
  angles: []
log: null
