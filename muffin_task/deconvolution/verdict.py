"""What a finished run has left in the residual, and what the user should be told about it."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.blemishes import (
    Blemishes,
    faint_negative,
    faint_part,
    find_blemishes,
    level_of,
)
from muffin_task.deconvolution.interference import excess_noise
from muffin_task.deconvolution.misfit import Audit, Misfit
from muffin_task.deconvolution.noise import noise_of_mean, noise_weights, rounding
from muffin_task.deconvolution.norms import band_mean, finite_part, weighted_sum
from muffin_task.deconvolution.protocol import Task
from muffin_task.deconvolution.psf_checks import beam_width, inspect_psf
from muffin_task.deconvolution.result import Result
from muffin_task.deconvolution.rounded_means import rounded_mean
from muffin_task.runtime.progress import quietly

logger = logging.getLogger(__name__)

# In σ. Sources just under the threshold of detection reach 8; a hole can only be chance, up to 6.
_PEAK, _HOLE = 10.0, 7.0
_NOISY = 2.0  # times the thermal noise; channels that a correlator has smoothed give up to 1.6
_MOST_AT_RISK = 0.05  # of the flux, as for the scales that the array hardly sees
_MOST_UNSEEN = 0.25  # of the flux; the priors bring back only about two thirds of it
_LARGEST_GAIN_ERROR = 1.0  # beyond it the model is less than what it leaves
_NEAR_ROUNDING = 2.0  # a noise within this factor of the rounding errors is set by them


class _Mean(NamedTuple):
    """Of the bands that count."""

    weights: np.ndarray  # of all bands, with a sum of 1
    residual: np.ndarray
    noise: float


def judge(
    task: Task, result: Result, psf: np.ndarray, has_major_cycles: bool, audit: Audit | None = None
) -> Result:
    """Fill in ``peak_sigma``, ``thermal_ratio`` and ``warnings``, and log them."""
    share = task.share
    excess = excess_noise(share, result.residual, psf, task.bands_per_channel)
    warnings = [*result.warnings, *_name_ruined(excess, task.frequencies)]
    result = replace(result, warnings=warnings)
    highest = share.gather([np.abs(finite_part(plane)).max() for plane in result.residual]).max()
    ending = f"ended with {result.stop_reason!r}. The residual peaks at {task.stated(highest)}"
    counted = (result.band_weights > 0) & (result.noise > 0) & (excess == 1)
    if not counted.any():
        logger.info("%s", ending)
        return _logged(result)
    mean = _mean_of(task, result, counted)
    peak = float(np.abs(mean.residual).max())
    result = replace(result, peak_sigma=peak / mean.noise)
    message = "%s; in the mean of the bands at %s or %.1fσ"
    logger.info(message, ending, task.stated(peak), result.peak_sigma)
    # Under a threshold, or without any cycle, a high residual is what was asked for.
    is_dirty = result.stop_reason == "nmajor" and not result.cycles
    if result.stop_reason == "threshold" or is_dirty:
        return _logged(result)

    with quietly():
        kernel = inspect_psf(psf, share)
    beam = beam_width(kernel, psf.shape[1:], share)
    sky = weighted_sum(share, result.model, mean.weights[share.slice] * kernel.peaks)
    found = _blemishes(task, result, mean, sky, kernel.peaks, beam)
    floors = _rounding_errors(task, result, kernel.peaks)
    thermal = np.full(share.bands, np.nan) if audit is None else share.gather(audit.thermal)
    warnings += _name_rounded(task, result, floors, thermal)
    is_positive = task.settings.deconvolver == "muffin" and task.settings.positivity
    is_negative = is_positive and found.negative > _HOLE
    if is_negative:
        warnings.append(
            f"the residual has negative emission of {found.negative:.0f}σ, which a positive model "
            "cannot fit. If it is real, as in absorption, use positivity=False (--no-positivity)"
        )
    if audit is not None and not any("total flux" in warning for warning in warnings):
        warnings += _name_unseen(task, result, share.gather(audit.shortest))
    faults = []
    cure = _cure(audit)
    if audit is not None and np.isfinite(
        least := noise_of_mean(mean.weights, np.maximum(thermal, floors))
    ):
        result = replace(result, thermal_ratio=mean.noise / (least or mean.noise))
        misfit = audit.total(share, counted)
        at_risk = _flux_at_risk(misfit, sky, mean.noise, beam)
        faults = _name_faults(result, misfit, found, at_risk, cure)
    if not is_negative:  # whose sidelobes would pass for any of these
        warnings += faults or _name_structure(found, has_major_cycles, cure)
    return _logged(result)


def _mean_of(task: Task, result: Result, counted: np.ndarray) -> _Mean:
    weights = noise_weights(result.noise, counted)
    expected = noise_of_mean(weights, result.noise)
    residual = rounded_mean(task.share, result.residual, weights[task.share.slice], expected)
    # Where the fit has taken the noise out of the residual, that of the bands still tells it.
    return _Mean(weights, residual, max(level_of(residual), expected))


def _blemishes(
    task: Task, result: Result, mean: _Mean, sky: np.ndarray, peaks: np.ndarray, beam: float
) -> Blemishes:
    """The worst of any band, and of their mean."""
    share = task.share
    weights = mean.weights[share.slice]
    of_mean = find_blemishes(mean.residual, mean.noise, sky, beam)
    faint = faint_negative(mean.residual, mean.noise, sky, beam)
    by_band = [
        find_blemishes(
            finite_part(result.residual[band]),
            result.noise[share.own[band]],
            peaks[band] * result.model[band],
            beam,
        )
        for band in np.flatnonzero(weights)
    ]
    rows = [of_mean, Blemishes(0, 0, faint), *share.gather(np.reshape(by_band, (-1, 3)))]
    return Blemishes(*np.max(rows, axis=0).tolist())


def _rounding_errors(task: Task, result: Result, peaks: np.ndarray) -> np.ndarray:
    """In all bands. The model's brightest pixel stands for the dirty image's."""
    brightest = [np.abs(finite_part(plane)).max() for plane in result.model]
    return rounding(np.dtype(task.settings.precision)) * task.share.gather(peaks * brightest)


def _name_rounded(task: Task, result: Result, floors: np.ndarray, thermal: np.ndarray) -> list[str]:
    """It is a warning only if the data are known to have noise, and to go deeper."""
    is_limited = result.noise < _NEAR_ROUNDING * floors
    if not is_limited.any():
        return []
    message = (
        f"in {is_limited.sum()} of {len(floors)} bands the depth is limited by the arithmetic, "
        f"to {task.stated(result.noise[is_limited].max())}"
    )
    if task.settings.precision == "float32":
        message += "; precision='float64' (--precision float64) goes deeper"
    if np.any(is_limited & (thermal > 0) & (_NOISY * thermal < result.noise)):
        return [message]
    logger.info("%s", message)
    return []


def _name_unseen(task: Task, result: Result, shortest: np.ndarray) -> list[str]:
    """Judged on the brightest island of diffuse emission, since the fringes of several cancel."""
    if not len(shortest) or task.settings.deconvolver != "muffin":
        return []
    diffuse = band_mean(task.share, result.diffuse)
    labels = ndimage.label(task.share.union(np.logical_or.reduce(result.support)))[0]
    fluxes = np.bincount(labels.ravel(), diffuse.ravel())
    brightest = int(np.abs(fluxes).argmax())
    flux = abs(fluxes[brightest])
    total = np.abs(fluxes).sum() + np.abs(result.components.flux.mean(axis=1)).sum()
    if not (brightest and flux):
        return []
    rows, columns = (
        np.exp(2j * np.pi * np.outer(cycles, np.arange(size)))
        for cycles, size in zip(shortest.T, diffuse.shape, strict=True)
    )
    seen = np.abs(np.sum(rows @ (diffuse * (labels == brightest)) * columns, axis=1)).max()
    if flux - seen <= _MOST_UNSEEN * total:
        return []
    return [
        f"the data hardly constrain the total flux: {(flux - seen) / total:.0%} of it is broader "
        "than any baseline sees, and is extrapolated. Add shorter baselines, or a "
        "map with single_dish (--single-dish)"
    ]


def _flux_at_risk(misfit: Misfit, sky: np.ndarray, noise: float, beam: float) -> float:
    """The part that errors of gain may have made or taken, even if the image's noise is thermal.

    The total flux rests on a few short baselines, and the fit makes faint islands of the errors.
    """
    if not 0 < misfit.gain_error < _LARGEST_GAIN_ERROR:
        return 0.0
    return misfit.gain_error + faint_part(sky, noise, beam)


def _cure(audit: Audit | None) -> str:
    """For errors of calibration."""
    if audit is None:
        return "try self-calibration"
    if audit.is_self_calibrated:
        return "self-calibration has left them, so check the bandpass and the beam"
    return "try self-calibration, with selfcal=True (--selfcal)"


def _name_faults(
    result: Result, misfit: Misfit, found: Blemishes, at_risk: float, cure: str
) -> list[str]:
    """From the visibilities, if the image has suffered and they show why."""
    ratio = result.thermal_ratio or 0.0
    worst = max(found.error, found.other)
    if not (ratio > _NOISY or (misfit.excess and worst > _PEAK) or at_risk > _MOST_AT_RISK):
        return []
    symptom = f"the noise is {ratio:.1f} times the thermal noise"
    if worst > _PEAK:
        symptom += f", with structure of {worst:.0f}σ in the residual"
    if misfit.is_interference:
        return [
            f"{symptom}. The cause looks like interference: "
            f"{misfit.wild_samples / misfit.samples:.2%} of the visibilities hold most of the "
            "misfit. Flag them, unless they are the shortest baselines: then it is broad emission, "
            "which the model lacks"
        ]
    if misfit.gain_error >= _LARGEST_GAIN_ERROR:
        return [
            f"{symptom}, and the model explains little of the visibilities. Either bright sources "
            "lie outside the image, or the data lack calibration. Do not trust the sources or "
            "their fluxes"
        ]
    if not misfit.excess:
        return [
            f"{symptom}. The usual causes are errors of calibration, sources outside the image, "
            "and too few baselines for the emission. Faint sources may be false"
        ]
    return [
        f"{symptom}. Errors of calibration of about {100 * misfit.gain_error:.2g}% on a baseline "
        "would explain the misfit of the visibilities. They make the fluxes uncertain; "
        f"{cure}. If the data are good, look for a source outside the image"
    ]


def _name_structure(found: Blemishes, has_major_cycles: bool, cure: str) -> list[str]:
    cycles = "more major cycles" if has_major_cycles else "a larger PSF or major cycles"
    if found.error > max(_PEAK, found.other):
        return [
            f"structure of {found.error:.0f}σ is left in the residual beside a bright source. The "
            f"usual cause is errors of calibration; {cure}. If the data are good, try "
            f"smaller pixels or {cycles}"
        ]
    if found.other > _PEAK:
        return [
            f"structure of {found.other:.0f}σ is left in the residual, where the model has "
            f"little. Try a larger image, a wider mask or {cycles}, or check the calibration"
        ]
    return []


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
