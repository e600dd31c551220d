"""Runs an explorer against a plant, scores it, and stores the run."""
