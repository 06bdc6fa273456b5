"""MUFFIN: wideband deconvolution of radio interferometric cubes."""

from muffin_task.api import deconvolve
from muffin_task.errors import DivergenceError, InputError, MuffinError
from muffin_task.result import Result
from muffin_task.settings import Settings
from muffin_task.version import __version__

__all__ = [
    "DivergenceError",
    "InputError",
    "MuffinError",
    "Result",
    "Settings",
    "__version__",
    "deconvolve",
]
