"""The options that are arrays, brought to the solver's units."""

from dataclasses import dataclass

import numpy as np

from muffin_task.deconvolution.observation import Observation
from muffin_task.errors import InputError
from muffin_task.options.settings import Settings


@dataclass(frozen=True)
class Overrides:
    """None stands for what the caller left to be found."""

    noise: np.ndarray | None
    support: np.ndarray | None  # (1 or band, y, x)
    start: np.ndarray | None
    truth: np.ndarray | None


def check_overrides(settings: Settings, observation: Observation) -> Overrides:
    """The cubes of ``settings`` must be arrays of this rank's bands, the mask boolean."""
    return Overrides(
        _noise(settings.noise, observation),
        _support(settings.mask, observation),
        _sky(settings.start_model, observation),
        _sky(settings.truth, observation),
    )


def _noise(levels: tuple[float, ...] | None, observation: Observation) -> np.ndarray | None:
    if levels is None:
        return None
    share = observation.share
    if len(levels) not in (1, share.bands):
        raise InputError(
            f"noise has {len(levels)} values, but the dirty cube has {share.bands} bands"
        )
    own = np.broadcast_to(levels, share.bands)[share.slice]
    return own / np.where(observation.live, observation.dirty_units, np.nan)


def _support(mask: object, observation: Observation) -> np.ndarray | None:
    if not isinstance(mask, np.ndarray):
        return None if mask == "auto" else np.ones((1, *observation.shape), bool)
    if not observation.share.any(mask):
        raise InputError(
            "the mask allows no pixel: it is zero or NaN everywhere, or its regions miss the image"
        )
    return np.array(mask[:1] if all(np.array_equal(plane, mask[0]) for plane in mask) else mask)


def _sky(cube: object, observation: Observation) -> np.ndarray | None:
    if not isinstance(cube, np.ndarray):
        return None
    sky = np.empty_like(observation.data)
    for band, image in enumerate(cube):
        sky[band] = np.where(np.isfinite(image), image, 0) / np.float64(observation.flux_unit)
    return sky
