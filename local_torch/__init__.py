"""Drives a plant to the most informative data for a region, and learns its dynamics online."""

import lazy_loader

from local_torch.loading import collector_paused

__version__ = "0.5.0"

# The names in __init__.pyi load on first use, so that the command line can answer without torch.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = collector_paused()(_load)
