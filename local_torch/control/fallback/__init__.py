"""Exploring beside the controller that the user has."""
