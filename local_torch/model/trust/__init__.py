"""Which data can be trusted, and what the user is told about the rest."""
