# `local-torch --help` lists every key, and docs/configuration.md explains them.
defaults:
  - keys  # with their defaults, from the fields of Experiment and Settings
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

plots: auto

hydra:
  output_subdir: null
  job:
    name: local-torch
  run:
    dir: outputs/runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: .  # each job names its own folder after the swept values
