"""Sweeps: their jobs, and the launchers that run them."""
