"""Decides which transitions are learnt. Every spike in the data is dealt with here."""
