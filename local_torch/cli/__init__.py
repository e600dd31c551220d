"""Hydra and the commands. The only place that sees a config object."""
