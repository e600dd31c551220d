"""How to steer."""
