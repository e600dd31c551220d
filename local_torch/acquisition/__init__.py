"""What data is worth."""
