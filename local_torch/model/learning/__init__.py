"""From transitions to a fit: when to train, on what, and with which model of the noise."""
