"""The errors and warnings that the library raises on purpose."""


class LocalTorchError(ValueError):
    """Bad input or an unusable file. The message names the cause."""


class PlantError(LocalTorchError):
    """The plant diverged or returned something that is no state."""


class FileHeldError(LocalTorchError, PermissionError):
    """Another program keeps a file from being written, as viewers do on Windows."""


class FitWarning(UserWarning):
    """A hyperparameter fit failed, and the last good values stay in use."""


class RiskWarning(UserWarning):
    """The state limits cannot be kept with the requested probability."""


class DataWarning(UserWarning):
    """Some of the data cannot be trusted, or do not support the model: see `Explorer.findings`."""
