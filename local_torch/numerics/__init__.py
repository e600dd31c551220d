"""Optimisers, bridges to autograd, and threads. Nothing here knows of GPs or plants."""
