"""Stored runs in, tables and plots out."""
