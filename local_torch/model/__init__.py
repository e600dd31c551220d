"""What users hold: the prior plus the learnt residual, and what can be asked of it."""
