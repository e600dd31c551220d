# Every key is explained in docs/configuration.md.
defaults:
  - _self_
  - system: pendulum
  - strategy: local
  - kernel: rq_linear
  - gp: default
  - acquisition: mutual_information
  - override hydra/launcher: all_cores
  - override hydra/help: local_torch
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
steps: null  # the system's own number
stop_at_error: null
score_every: 10
label: null
plots: auto
period: null  # as fast as the plant goes

horizon: null  # the strategy's own
inputs_per_plan: null  # the strategy's own
warmup: 5
starts: 4
weights: region
tracking: closest
replan_threshold: 5.0
deadline: null

noise_std: null  # learnt
sensor_std: auto
robust: true
memory: null  # all transitions
learn_prior: false
coupled: true
find_structure: true  # the lags and the delay, unless the problem states them
max_points: 500
discount_outside: true
reference: sobol
reference_points: 128

safety: 0.999
fallback: auto  # the plant's own law, if it has one

problem:  # null keeps the system's own
  region: null
  inputs: null
  angles: null
  limits: null
  max_input_change: null
  lags: null
  delay: null
  disturbances: null
  levels: null
  names: null
  safe_input: null
  intermittent: null
  min_hold: null

track:  # after exploring, hold a setpoint
  setpoint: null
  outputs: null
  weights: null
  move_weight: null
  learn: null
  steps: null

start_from: null  # a stored run or fit

rig:  # shows a simulated system as a real rig would
  sensor_noise: null
  measured: null
  delay: null
  process_noise: null

log:  # recorded data to start from
  path: null
  states: null
  inputs: null
  time: null
  separator: null
  decimal: null
  encoding: null
  sheet: null

hydra:
  output_subdir: null
  job:
    name: local-torch
  run:
    dir: outputs/runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: .  # each job names its own folder after the swept values
