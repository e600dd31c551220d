"""Makes plans, and decides when and in which thread."""
