"""The options that are arrays, checked against the data and brought to the solver's units."""

from dataclasses import dataclass

import numpy as np

from muffin_task.errors import InputError
from muffin_task.settings import Settings
from muffin_task.solver.observation import Observation, as_cube


@dataclass(frozen=True)
class Givens:
    """None stands for what the caller left to be found."""

    noise: np.ndarray | None
    support: np.ndarray | None  # (1 or band, y, x)
    start: np.ndarray | None
    truth: np.ndarray | None


def check_givens(settings: Settings, observation: Observation) -> Givens:
    return Givens(
        _noise(settings.noise, observation),
        _support(settings.mask, observation),
        _sky(settings.start_model, "starting model", observation),
        _sky(settings.truth, "true sky", observation),
    )


def _noise(levels: tuple[float, ...] | None, observation: Observation) -> np.ndarray | None:
    if levels is None:
        return None
    if len(levels) not in (1, observation.bands):
        raise InputError(
            f"noise has {len(levels)} values, but the dirty cube has {observation.bands} bands"
        )
    return np.array(levels) / np.where(observation.live, observation.dirty_units, np.nan)


def _support(mask: object, observation: Observation) -> np.ndarray | None:
    if isinstance(mask, str):
        return None if mask == "auto" else np.ones((1, *observation.shape), bool)
    values = as_cube(mask, "mask")
    if values.shape[1:] != observation.shape or len(values) not in (1, observation.bands):
        raise _shapes_differ("mask", values, observation)
    support = np.isfinite(values) & (values != 0)
    if not support.any():
        raise InputError("the mask allows no pixel: it is zero or NaN everywhere")
    return support[:1].copy() if all(np.array_equal(p, support[0]) for p in support) else support


def _sky(cube: object, name: str, observation: Observation) -> np.ndarray | None:
    if cube is None:
        return None
    values = as_cube(cube, name)
    if values.shape != observation.data.shape:
        raise _shapes_differ(name, values, observation)
    sky = np.empty_like(observation.data)
    for band, image in enumerate(values):
        sky[band] = np.where(np.isfinite(image), image, 0) / np.float64(observation.flux_unit)
    return sky


def _shapes_differ(name: str, values: np.ndarray, observation: Observation) -> InputError:
    return InputError(
        f"the {name} has shape {values.shape}, but the dirty cube has {observation.data.shape}"
    )
