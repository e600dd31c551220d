"""From readings to a state, and from a state over several steps."""
