"""The contents of ``PREFIX.summary.json``; docs/results.md describes them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from muffin_task.deconvolution.result import Result
from muffin_task.formats import Inputs
from muffin_task.formats.brightness import units_of
from muffin_task.options.settings import Settings
from muffin_task.runtime.memory import peak_memory
from muffin_task.runtime.share import Share
from muffin_task.sky import Beam
from muffin_task.version import __version__

FORMAT, FORMAT_VERSION = "muffin-summary", 1


def describe_plane(
    stokes: str, result: Result, beams: Sequence[Beam | None], share: Share
) -> dict[str, Any]:
    return {
        "stokes": stokes,
        "stop_reason": result.stop_reason,
        "peak_sigma": result.peak_sigma,
        "thermal_ratio": result.thermal_ratio,
        "outliers": result.outliers,
        "selfcal": result.selfcal,
        "single_dish": result.single_dish,
        "warnings": result.warnings,
        "deconvolver": result.deconvolver,
        "iterations": result.history[-1]["iteration"] if result.history else 0,
        "survey_iterations": result.survey_iterations,
        "mu": result.mu,
        "gamma": result.gamma,
        "reweighting": result.reweighting,
        "noise_model": result.noise_model,
        "noise": result.noise,
        "band_weights": result.band_weights,
        "flagged_bands": np.flatnonzero(result.band_weights == 0),
        "support_fraction": share.gather(result.support.mean(axis=(1, 2))).mean(),
        "flux": share.gather(result.model.sum(axis=(1, 2), dtype=float)),
        "components": len(result.components),
        "component_flux": result.components.flux.sum(axis=0),
        "residual_rms": share.gather(
            [_rms(plane[np.isfinite(plane)]) for plane in result.residual]
        ),
        "beams": beams,
        "timings": result.timings,
        "cycles": result.cycles,
        "history": result.history,
    }


def summarise(
    inputs: Inputs,
    settings: Settings,
    beam: str,
    planes: list[dict[str, Any]],
    seconds: float,
    share: Share,
) -> dict[str, Any]:
    """The first polarisation, usually the only one, is described at the top level."""
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "muffin_version": __version__,
        "dirty": inputs.dirty.name,
        "psf": inputs.psf.name,
        "shape": inputs.dirty.shape,
        "frequencies": inputs.dirty.frequencies,
        **units_of(inputs.dirty),
        "settings": {
            k: "array" if isinstance(v, np.ndarray) else v for k, v in vars(settings).items()
        },
        "beam": beam,
        "seconds": seconds,
        "peak_memory": sum(share.ranks.gather(peak_memory())),
        **planes[0],
        "other_planes": planes[1:],
    }


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values, dtype=float)))) if values.size else np.nan
