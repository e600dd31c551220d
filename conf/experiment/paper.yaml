# @package _global_
# The settings of Capone et al. (2020), pinned whatever the defaults become.
defaults:
  - override /kernel: se
  - override /gp: default
  - override /acquisition: mutual_information

label: paper
horizon: 10
inputs_per_plan: 7
weights: lengthscales
tracking: sum
replan_threshold: null
discount_outside: false
learn_prior: false
sensor_std: 0
robust: false
find_structure: false
memory: null
fallback: false
deadline: null
max_points: 4096
# The paper leaves these open.
starts: 2  # more would park `toy` more exactly, where it learns less
warmup: 5
reference: sobol
reference_points: 128
problem:
  angles: []
