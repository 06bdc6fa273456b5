"""The errors that a user can act on. The command line prints them without a traceback."""


class MuffinError(Exception):
    """Base of every error that MUFFIN raises on purpose."""


class InputError(MuffinError, ValueError):
    """The data, a file or a setting cannot be used; the message names the cause."""


class ScratchError(InputError):
    """A temporary file cannot be written. The data are not at fault."""


class DivergenceError(MuffinError, ArithmeticError):
    """The iteration ran away, so there is no result."""


class Interrupted(KeyboardInterrupt):
    """A signal ended the run at a safe point. Like Ctrl-C, it passes ``except Exception``."""

    def __init__(self, message: str, signal: int) -> None:
        super().__init__(message, signal)
        self.message, self.signal = message, signal

    def __str__(self) -> str:
        return self.message
