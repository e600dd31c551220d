"""One file per plant, and adapters to outside plants."""
