"""The cached copy of the trained GPs that planning reads, with its derivatives."""
