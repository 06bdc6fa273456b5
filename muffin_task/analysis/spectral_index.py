"""The spectral index α of S ∝ ν^α, fitted to the restored cube at one resolution."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.noise import robust_rms
from muffin_task.errors import InputError
from muffin_task.formats import Cube
from muffin_task.sky import Beam, common_beam, restored_parts
from muffin_task.sky.true_sky import usable

_MOST_BINS = 16  # neighbouring bands are averaged, so that the cube need not be held
_LEAST_SNR = 10.0
_NOISE_FLOOR = 1e-4  # of a band's peak
_STEPS, _LARGEST_STEP, _LIMIT = 30, 1.0, 20.0


class IndexMaps(NamedTuple):
    alpha: np.ndarray
    error: np.ndarray
    beam: Beam


def check_frequencies(frequencies: np.ndarray | None) -> np.ndarray:
    if frequencies is None or len(np.unique(frequencies)) < 2:
        raise InputError("a spectral index needs at least two bands of known frequency")
    return frequencies


def gain_planes(gains: Cube | None) -> Iterator[np.ndarray | float]:
    """Of a primary beam, for as many bands as there may be. 0 where it is too low to be trusted."""
    if gains is None:
        return itertools.repeat(1.0)
    planes = (np.nan_to_num(usable(plane)) for plane in gains.planes())
    return itertools.cycle(planes) if gains.shape[0] == 1 else planes


class IndexFit:
    """`add` every band, then `solve`."""

    def __init__(
        self,
        frequencies: np.ndarray,
        fitted: Sequence[Beam | None],
        pixel_matrix: np.ndarray | None,
    ) -> None:
        self._logs, self._fitted, self._pixel_matrix = np.log(frequencies), fitted, pixel_matrix
        self._beam = common_beam(fitted)
        self._bin_of = np.argsort(np.argsort(frequencies)) * _MOST_BINS // len(frequencies)
        self._sums: dict[int, list] = {}  # weighted images, gains and logarithms, and weights

    def add(
        self, band: int, model: np.ndarray, residual: np.ndarray, gain: np.ndarray | float = 1.0
    ) -> None:
        if (own := self._fitted[band]) is None or not np.isfinite(residual).any():
            return
        sky, rest = restored_parts(model, residual, own, self._beam, self._pixel_matrix)
        noise = max(robust_rms(rest[np.isfinite(rest)]), _NOISE_FLOOR * float(np.abs(sky).max()))
        weight, sums = (noise or 1.0) ** -2, self._sums.setdefault(self._bin_of[band], [0.0] * 4)
        for place, value in enumerate(((sky + rest).astype(float), gain, self._logs[band], 1.0)):
            sums[place] += weight * value

    def solve(self) -> IndexMaps:
        images, gains, logs, weights = (
            np.array(column) for column in zip(*self._sums.values(), strict=True)
        )
        index, error = fit_power_laws(
            images / weights[:, None, None],
            np.exp(logs / weights),
            weights**-0.5,
            (gains.T / weights).T if gains.ndim > 1 else 1.0,
        )
        return IndexMaps(index, error, self._beam)


def fit_power_laws(
    images: np.ndarray, frequencies: np.ndarray, noise: np.ndarray, gains: np.ndarray | float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """α and its standard error, fitted to the fluxes, since logarithms would bias faint ones."""
    maps, weights = np.full((2, *images.shape[1:]), np.nan), noise[:, None] ** -2
    strong = np.tensordot(weights[:, 0], images, 1) > _LEAST_SNR * np.sqrt(weights.sum())
    if len(np.unique(frequencies)) < 2:
        return maps[0], maps[1]
    fluxes, logs = images[:, strong], np.log(frequencies / frequencies.mean())[:, None]
    index, seen = np.zeros(fluxes.shape[1]), np.broadcast_to(gains, images.shape)[:, strong]
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(_STEPS):
            shape = seen * np.exp(index * logs)
            power = weights * shape**2
            amplitude = np.sum(weights * shape * fluxes, axis=0) / power.sum(axis=0)
            slope = amplitude * shape * (logs - np.sum(power * logs, axis=0) / power.sum(axis=0))
            information = np.sum(weights * slope**2, axis=0)
            step = np.sum(weights * slope * (fluxes - amplitude * shape), axis=0) / information
            index = np.clip(index + np.clip(step, -_LARGEST_STEP, _LARGEST_STEP), -_LIMIT, _LIMIT)
            error = information**-0.5
            if not np.any(unsettled := np.abs(step) > 0.01 * error):
                break
    maps[:, strong] = np.where(unsettled | ~(amplitude > 0), np.nan, [index, error])
    return maps[0], maps[1]
