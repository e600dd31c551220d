"""From transitions to a fit: when to train, on which readings, and with which noise model."""
