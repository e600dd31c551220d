"""The GPs, their fitting, and the cached posterior that planning reads."""
