"""Makes one plan, and holds it while it runs."""
