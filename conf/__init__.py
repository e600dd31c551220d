"""The Hydra configs, installed as `local_torch.conf`."""
