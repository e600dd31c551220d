"""Keeps the limits: chance constraints, and the filter that every input passes."""
