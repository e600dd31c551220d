"""The problem, its regions and input levels, and the layout of the NARX regressors."""

from local_torch.problem.problem import Problem

__all__ = ["Problem"]
