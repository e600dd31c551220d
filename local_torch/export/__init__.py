"""The learnt model in forms that run without this package."""
