"""Sweeps: their jobs, the launchers, and what those need worked around."""
