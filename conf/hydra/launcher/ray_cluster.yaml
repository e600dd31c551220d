# Joins a running Ray cluster. hydra.sweep.dir must be on a file system that all nodes share.
defaults:
  - ray

ray:
  init:
    address: auto
  remote:
    num_cpus: 1
