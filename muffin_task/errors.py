"""The errors that a user can act on. The command line prints them without a traceback."""


class MuffinError(Exception):
    """Base of every error that MUFFIN raises on purpose."""


class InputError(MuffinError, ValueError):
    """The data, a file or a setting cannot be used; the message names the cause."""


class DivergenceError(MuffinError, ArithmeticError):
    """The iteration ran away, so there is no result."""
