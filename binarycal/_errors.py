"""The one error and the one warning that the package raises on purpose."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the cure."""


class CalibrationWarning(UserWarning):
    """Something about a result that its reader would otherwise miss."""
