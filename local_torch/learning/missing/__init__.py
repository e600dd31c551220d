"""Readings that are blank, or only held since an earlier step."""
