"""The errors and warnings that cpid raises on purpose."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the place."""


class ConvergenceWarning(UserWarning):
    """A budget ran out first. The result is valid, but less accurate than was asked for."""


class ModelWarning(UserWarning):
    """The data cast doubt on the model."""


class DataWarning(UserWarning):
    """Data were read, but some rows were left out or may not be what they seem."""


class SweepError(RuntimeError):
    """A sweep stopped early. What it had finished is kept, and running it again resumes."""
