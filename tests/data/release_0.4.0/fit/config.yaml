format: 4
system:
  name: log
strategy:
  name: fit
holdout: 0.2
horizon: null
inputs_per_plan: null
warmup: 5
starts: 4
weights: region
tracking: closest
kernel:
  name: smooth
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
sensor_std: 0.0
robust: true
memory: null
