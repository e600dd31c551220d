"""Findings and the verdict on a model. They read, and change nothing."""
