"""Files that survive a crash, carry a format version, and never hold code."""
