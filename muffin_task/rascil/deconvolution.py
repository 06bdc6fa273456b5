"""RASCIL's deconvolution functions, carried out by MUFFIN."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from muffin_task.errors import InputError
from muffin_task.options.kinds import names_of, refuse_unknown
from muffin_task.options.settings import CUBE_OPTIONS, Settings, file_of
from muffin_task.rascil.images import (
    Image,
    as_list,
    frequencies_of,
    is_image,
    like,
    plane_of,
    polarisations_of,
    read_mask,
)

logger = logging.getLogger(__name__)

PREFIX = "muffin_"
# A workflow makes many calls, which would all claim one folder.
LEFT_OUT = ("checkpoint", "checkpoint_every", "resume")
_WINDOW_EDGE, _NMAJOR = 16, 5  # RASCIL's defaults


def deconvolve_cube(
    dirty: Image, psf: Image, sensitivity: Image | None = None, prefix: str = "", **kwargs: Any
) -> tuple[Image, Image]:
    """The components and the residual. docs/rascil.md lists the keywords."""
    sensitivities = None if sensitivity is None else [sensitivity]
    components, residuals = deconvolve_list([dirty], [psf], sensitivities, prefix, **kwargs)
    return components[0], residuals[0]


def deconvolve_list(
    dirty_list: Sequence[Image],
    psf_list: Sequence[Image],
    sensitivity_list: Sequence[Image] | None = None,
    prefix: str = "",
    **kwargs: Any,
) -> tuple[list[Image], list[Image]]:
    """Like `deconvolve_cube`, for the channels of all the Images together."""
    return minor_cycle(dirty_list, psf_list, None, sensitivity_list, prefix, kwargs)


def update_model(
    dirty_list: Sequence[Image],
    psf_list: Sequence[Image],
    model_list: Sequence[Image],
    sensitivity_list: Sequence[Image] | None,
    prefix: str,
    **kwargs: Any,
) -> list[Image]:
    """A workflow's task: the whole new model, from the residual that the old one leaves."""
    cubes = dirty_list, psf_list, model_list, sensitivity_list
    return minor_cycle(*cubes, prefix, kwargs, _cycles_left(prefix, kwargs))[0]


def _cycles_left(prefix: str, kwargs: Mapping[str, Any]) -> int:
    """Only the prefix names a pipeline's cycle. They run from 0 to nmajor, unless that is 1."""
    found = re.fullmatch(r"(?:cip|ical) cycle (\d+)", prefix)
    last = kwargs.get("nmajor", _NMAJOR)
    return max(last - int(found[1]), 0) if found and last > 1 else 0


def our_options(kwargs: Mapping[str, Any]) -> dict[str, Any]:
    ours = {name: value for name, value in kwargs.items() if name.lower().startswith("muffin")}
    refuse_unknown(ours, (PREFIX + name for name in names_of(Settings) if name not in LEFT_OUT))
    return {name.removeprefix(PREFIX): value for name, value in ours.items()}


def minor_cycle(
    dirty_list: Sequence[Image],
    psf_list: Sequence[Image],
    model_list: Sequence[Image] | None,
    sensitivity_list: Sequence[Image] | None,
    prefix: str,
    kwargs: Mapping[str, Any],
    cycles_left: int = 0,
) -> tuple[list[Image], list[Image]]:
    from muffin_task.jobs.from_arrays import ArrayJob
    from muffin_task.rascil import carrying

    options = {"threshold": kwargs.get("threshold") or 0, **our_options(kwargs)}
    dirty, psf = as_list(dirty_list, "the dirty image"), as_list(psf_list, "the PSF")
    models = None if model_list is None else as_list(model_list, "the model")
    # RASCIL's own callers use the second names.
    sensitivity = _first(sensitivity_list, kwargs.get("sensitivity"))
    if (mask := _first(options.get("mask"), kwargs.get("mask"), kwargs.get("msk"))) is not None:
        options["mask"] = mask
    frequencies, components, residuals = frequencies_of(dirty), [], []
    earlier, findings = carrying.unpack(models and models[0].attrs.get(carrying.ATTRIBUTE)), {}
    for index, name in enumerate(polarisations_of(dirty[0])):
        residual, kernel = plane_of(dirty, index), plane_of(psf, index)
        model = None if models is None else plane_of(models, index)
        cubes = {key: _as_cube(options[key], index) for key in CUBE_OPTIONS if key in options}
        settings = Settings(**options | cubes).for_polarisation(name)
        if source := file_of(settings.mask):
            settings = replace(settings, mask=read_mask(source, dirty, index))
        # The gridders give a PSF only for the first polarisation.
        kernel = kernel if np.any(np.abs(kernel) > 0) else plane_of(psf, 0)
        gains = _as_cube(sensitivity, index)
        window = _window(residual.shape[1:], gains, kwargs)
        job = ArrayJob.check(residual, kernel, settings, frequencies, model, window)
        mask = job.cubes.get("mask", np.True_)
        if kwargs.get("niter") == 0 or not np.any(mask & (True if window is None else window)):
            components.append(np.zeros_like(residual) if model is None else model)
            residuals.append(residual)
            continue
        if isinstance(gains, np.ndarray) and gains.shape == residual.shape:
            job = replace(job, cubes=job.cubes | {"gains": gains})
        given = [kernel, window, *(job.cubes.get(key) for key in ("mask", "gains"))]
        known = earlier.get(carrying.identity(job.settings, [model, *given])) if earlier else None
        result = replace(job, unit="Jy/beam", findings=known, cycles_left=cycles_left).run(None)
        if result._findings:
            findings[carrying.identity(job.settings, [result.model, *given])] = result._findings
        logger.info(
            "%s: %s ended with %s after %d iterations",
            prefix or "deconvolution",
            name,
            result.stop_reason,
            len(result.history),
        )
        components.append(result.model)
        residuals.append(np.where(np.isnan(result.residual), residual, result.residual))
    found = like(dirty, components)
    found[0].attrs.pop(carrying.ATTRIBUTE, None)
    if findings:
        found[0].attrs[carrying.ATTRIBUTE] = carrying.pack(findings)
    return found, like(dirty, residuals)


def _first(*values: Any) -> Any:
    return next((value for value in values if value is not None), None)


def _as_cube(value: Any, polarisation: int) -> Any:
    """One polarisation of Images or of an array with their axes; anything else as it is."""
    if is_image(value) or (isinstance(value, list | tuple) and any(map(is_image, value))):
        return plane_of(as_list(value, "a mask, model or sensitivity"), polarisation)
    if isinstance(value, np.ndarray) and value.ndim == 4:
        return value[:, polarisation % value.shape[1]]
    return value


def _window(
    shape: tuple[int, ...], sensitivity: Any, kwargs: Mapping[str, Any]
) -> np.ndarray | None:
    """The pixels that RASCIL's window and the sensitivity leave open, if they close any."""
    window, kind = np.zeros(shape, bool), kwargs.get("window_shape")
    if kind == "quarter":
        window[tuple(slice(n // 4 + 1, 3 * (n // 4)) for n in shape)] = True
    elif kind == "no_edge":
        edge = kwargs.get("window_edge", _WINDOW_EDGE)
        window[tuple(slice(edge + 1, max(n - edge, 0)) for n in shape)] = True
    elif kind is None:
        window[...] = True
    else:
        raise InputError(f"window_shape must be 'quarter', 'no_edge' or None, not {kind!r}")
    if isinstance(sensitivity, np.ndarray):
        if sensitivity.shape[-2:] != shape:
            raise InputError(
                f"the sensitivity has {sensitivity.shape[-2:]} pixels, and the dirty image {shape}"
            )
        window &= (sensitivity > 0).reshape(-1, *shape).any(axis=0)
    return None if window.all() else window
