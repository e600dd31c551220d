# One Slurm array task per run. A task that runs out of time is requeued, and resumes.
defaults:
  - submitit_slurm

cpus_per_task: 1
mem_gb: 2
timeout_min: 60
max_num_timeout: 3
