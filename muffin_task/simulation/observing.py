"""The dirty cube and PSF that an array gives of a sky."""

from dataclasses import dataclass

import numpy as np
from scipy.constants import speed_of_light

from muffin_task.operators.convolution import Convolution, Psf, whole
from muffin_task.options.simulation import Simulation
from muffin_task.runtime.team import Team
from muffin_task.simulation.points import point_visibilities
from muffin_task.sky.components import Components
from muffin_task.visibilities.fourier.gridding import ARCSEC, Gridder
from muffin_task.visibilities.holding.weighting import Weighting

_MERGING = 4  # samples within this part of a uv cell are gridded as one


@dataclass(frozen=True)
class Observed:
    dirty: np.ndarray
    psf: np.ndarray
    noise: float  # the rms in every band
    sample_noise: np.ndarray  # by band, that of a visibility's real part which would give it


def observe(
    sky: np.ndarray,
    points: Components,
    tracks: np.ndarray,
    frequencies: np.ndarray,
    cell: float,
    options: Simulation,
) -> Observed:
    """``tracks`` are in metres and ``cell`` in arcseconds. The w term is left out.

    The SNR is that of ``sky`` alone, so that points change nothing else.
    """
    bands, size, _ = sky.shape
    periodic, dtype, cell = options.boundary == "periodic", sky.dtype, cell * ARCSEC
    side = size if periodic else 2 * size
    spacing = speed_of_light / frequencies.max() / (size * cell * _MERGING)
    baselines, counts = _merge(tracks.reshape(-1, 3), spacing)
    psf, noise, dirty = np.empty((bands, side, side), dtype), np.empty_like(sky), np.empty_like(sky)
    compact = np.zeros(sky.shape if len(points) else (bands, 1, 1), dtype)
    image = whole((size, size))
    convolution = Convolution(
        Psf(psf, (side // 2, side // 2), np.ones(bands)), image, image, periodic, dtype
    )

    def observe_band(band: int) -> float:
        uvw = baselines * frequencies[band] / speed_of_light
        seen = np.abs(uvw).max(axis=1) * cell < 0.5
        uvw, count = uvw[seen], counts[seen]
        weighting = Weighting("briggs", options.robust, (size, size), cell)
        weighting.count(uvw, count)
        weights = weighting.apply(uvw, count)
        weights /= weights.sum()
        psf[band] = Gridder((side, side), cell, dtype).image(uvw, weights)
        psf[band] /= psf[band, side // 2, side // 2]
        dirty[band] = convolution.forward(sky[band], convolution.response(band))
        if len(points):
            values = weights * point_visibilities(points, band, uvw, size, cell)
            compact[band] = Gridder((size, size), cell, dtype).image(uvw, values)
        random, spread = np.random.default_rng([options.seed, band]), weights / np.sqrt(count)
        gain = float(np.sqrt(np.sum(spread**2)))
        if options.noise_model == "white":
            noise[band] = random.standard_normal((size, size))
        else:
            thermal = random.standard_normal((len(uvw), 2)).view(complex)[:, 0]
            noise[band] = Gridder((size, size), cell, dtype).image(uvw, thermal * spread / gain)
        return gain

    with Team() as team:
        gains = np.array(team.map(observe_band, range(bands)))
    level = float(np.sqrt(np.mean(np.square(dirty), dtype=float))) * 10 ** (
        -(options.snr or 0) / 20
    )
    dirty += level * noise
    dirty += compact
    return Observed(dirty, psf, level, level / gains)


def _merge(uvw: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean baseline and the number of samples in each small square of the uv plane."""
    u, v = (uvw[:, :2] * np.where(uvw[:, :1] < 0, -1, 1)).T
    keys = np.rint(u / spacing).astype(np.int64) * 2**31 + np.rint(v / spacing).astype(np.int64)
    _, squares, counts = np.unique(keys, return_inverse=True, return_counts=True)
    means = [np.bincount(squares, axis) / counts for axis in (u, v)]
    return np.column_stack([*means, np.zeros(len(counts))]), counts.astype(float)
