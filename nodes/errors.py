"""The two ways in which a command fails. Each message gives the cause, the place and the fix."""


class InputError(ValueError):
    """What the user gave cannot be used. Commands exit with status 2."""


class RunError(RuntimeError):
    """The input was good, but the work could not be done. Commands exit with status 1."""
