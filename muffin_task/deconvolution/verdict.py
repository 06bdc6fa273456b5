"""What a finished run has left in the residual, and what the user should be told about it."""

import logging
from dataclasses import replace

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.interference import excess_noise
from muffin_task.deconvolution.noise import robust_rms
from muffin_task.deconvolution.norms import finite_part
from muffin_task.deconvolution.protocol import Task
from muffin_task.deconvolution.result import Result

logger = logging.getLogger(__name__)

# In σ. Sources just under the threshold of detection reach 8; a hole can only be chance, up to 6.
_PEAK, _HOLE = 10.0, 7.0
_AROUND = 16  # pixels; a hole among the artefacts of a bright source is one of them
_SMOOTHING = 4.0  # σ in pixels, for negative emission that is faint in every beam


def judge(task: Task, result: Result, psf: np.ndarray, has_major_cycles: bool) -> Result:
    """Fill in ``peak_sigma`` and ``warnings``, and log them."""
    share, excess = task.share, excess_noise(task.share, result.residual, psf)
    warnings = [*result.warnings, *_name_ruined(excess, task.frequencies)]
    result = replace(result, warnings=warnings)
    highest = share.gather([np.abs(finite_part(plane)).max() for plane in result.residual]).max()
    ending = f"ended with {result.stop_reason!r}. The residual peaks at {task.stated(highest)}"
    live = (result.band_weights > 0) & (result.noise > 0) & (excess == 1)
    if not live.any():
        logger.info("%s", ending)
        return _logged(result)
    weights = np.where(live, result.noise, np.inf) ** -2.0
    weights /= weights.sum()
    own = np.flatnonzero(live[share.slice]).tolist()
    planes = (weights[share.own[band]] * finite_part(result.residual[band]) for band in own)
    mean = share.add(planes, result.residual.shape[1:])
    # Where the fit has taken the noise out of the residual, that of the bands still tells it.
    noise = max(_level(mean), float(np.linalg.norm(weights[live] * result.noise[live])))
    by_band = [_extremes(finite_part(result.residual[b]), result.noise[share.own[b]]) for b in own]
    extremes = np.vstack([_extremes(mean, noise), share.gather(np.reshape(by_band, (-1, 3)))])
    peak_sigma, (hole, peak, lone_hole) = float(extremes[0, :2].max()), extremes.max(axis=0)
    logger.info(
        "%s; in the mean of the bands at %s or %.1fσ, where the noise is %s",
        ending,
        task.stated(np.abs(mean).max()),
        peak_sigma,
        task.stated(noise),
    )
    # Under a threshold, or without any cycle, a high residual is what was asked for.
    is_dirty = result.stop_reason == "nmajor" and not result.cycles
    if result.stop_reason == "threshold" or is_dirty:
        return _logged(replace(result, peak_sigma=peak_sigma))
    if task.settings.deconvolver == "muffin" and task.settings.positivity:
        smooth = ndimage.gaussian_filter(mean, _SMOOTHING)
        least = noise / (2 * np.sqrt(np.pi) * _SMOOTHING)  # what white noise would leave
        if (negative := max(lone_hole, -smooth.min() / max(_level(smooth), least))) > _HOLE:
            hole = 0
            warnings.append(
                f"the residual has negative emission of {negative:.0f}σ, which a positive model "
                "cannot fit. If it is real, as in absorption, use positivity=False "
                "(--no-positivity); errors of calibration or of the PSF can also make it"
            )
    if max(peak, hole) > _PEAK:
        advice = "more major cycles" if has_major_cycles else "a larger PSF or major cycles"
        warnings.append(
            f"structure of {max(peak, hole):.0f}σ is left in the residual. Around bright sources "
            f"it comes from calibration; otherwise try {advice}, smaller pixels, a larger "
            "image or a wider mask"
        )
    return _logged(replace(result, peak_sigma=peak_sigma, warnings=warnings))


def _name_ruined(excess: np.ndarray, frequencies: np.ndarray | None) -> list[str]:
    if not (ruined := np.flatnonzero(excess > 1).tolist()):
        return []
    names = (
        f"{band}" if frequencies is None else f"{band} ({frequencies[band] / 1e6:.7g} MHz)"
        for band in ruined
    )
    return [
        f"interference may have ruined band{'s' * (len(ruined) > 1)} {', '.join(names)}, counted "
        f"from 0: the noise there is up to {excess.max():.0f} times that of the neighbours. Do "
        "not trust the model there, and flag those data"
    ]


def _logged(result: Result) -> Result:
    for warning in result.warnings:
        logger.warning("%s", warning)
    return result


def _extremes(image: np.ndarray, noise: float) -> tuple[float, float, float]:
    """In σ: the deepest hole, the highest peak, and that hole over the scatter around it."""
    y, x = divmod(int(image.argmin()), image.shape[1])
    around = image[max(y - _AROUND, 0) : y + _AROUND + 1, max(x - _AROUND, 0) : x + _AROUND + 1]
    depth = -float(image[y, x])
    return depth / noise, float(image.max()) / noise, depth / max(_level(around), noise)


def _level(image: np.ndarray) -> float:
    return robust_rms(image[image != 0]) if image.any() else 0.0
