defaults:
  - joblib

n_jobs: -1
batch_size: "1"  # runs differ too much in length to be handed out in batches
