# A private Ray instance on this machine, reachable through loopback only.
defaults:
  - ray

ray:
  init:
    address: local
    include_dashboard: false
  remote:
    num_cpus: 1
