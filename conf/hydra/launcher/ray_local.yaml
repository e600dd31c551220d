# A private Ray instance on this machine, reachable through loopback only.
defaults:
  - ray

ray:
  init:
    address: local
    include_dashboard: false
    object_store_memory: 78643200  # Ray's least; the jobs write their results to files
  remote:
    num_cpus: 1
