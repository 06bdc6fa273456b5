"""MUFFIN: wideband deconvolution of radio interferometric cubes."""

from muffin_task.deconvolution.result import ImageResult, Result
from muffin_task.errors import DivergenceError, InputError, MuffinError
from muffin_task.jobs.library import deconvolve, image
from muffin_task.options.settings import Settings
from muffin_task.version import __version__

__all__ = [
    "DivergenceError",
    "ImageResult",
    "InputError",
    "MuffinError",
    "Result",
    "Settings",
    "__version__",
    "deconvolve",
    "image",
]
