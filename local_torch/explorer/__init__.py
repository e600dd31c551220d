"""Ask and tell: the data, the plan under way, the making of the next one, and saving."""

from local_torch.explorer.explorer import Explorer

__all__ = ["Explorer"]
