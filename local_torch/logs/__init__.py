"""Recorded data in, transitions out."""
