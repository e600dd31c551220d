"""PID gains from the learnt model."""
