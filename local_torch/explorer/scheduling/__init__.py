"""Decides when a plan is made, and in which thread."""
