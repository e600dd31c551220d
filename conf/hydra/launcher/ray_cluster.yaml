# Joins a running Ray cluster. hydra.sweep.dir must be on a file system that all nodes share.
defaults:
  - ray

ray:
  init:
    address: auto
    object_store_memory: null  # the launcher's default is refused by a running cluster
  remote:
    num_cpus: 1
