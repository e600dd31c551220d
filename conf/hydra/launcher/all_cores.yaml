# A process per core of this machine.
n_jobs: -1
