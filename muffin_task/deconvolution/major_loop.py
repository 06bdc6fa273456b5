"""Major cycles: a deconvolver's model is checked against the visibilities, and it goes on."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from muffin_task.deconvolution.checkpoint.keeper import Keeper
from muffin_task.deconvolution.interference import discount_ruined, excess_noise
from muffin_task.deconvolution.levels import IMPROVEMENT, is_slight, levels_of
from muffin_task.deconvolution.mending import (
    UNSETTLED,
    Mending,
    has_moved,
    held_back,
    is_misled,
    is_rough,
    is_unsteady,
    was_mended,
)
from muffin_task.deconvolution.misfit import Audit
from muffin_task.deconvolution.norms import finite_part, mean_flux
from muffin_task.deconvolution.protocol import Cycle, Deconvolver, Task
from muffin_task.deconvolution.result import Result
from muffin_task.deconvolution.tabulated_sky import sky_of
from muffin_task.deconvolution.thresholds import is_below_threshold, untouched
from muffin_task.deconvolution.verdict import judge
from muffin_task.errors import DivergenceError
from muffin_task.runtime.memory import return_freed_memory
from muffin_task.sky.model import SkyModel

logger = logging.getLogger(__name__)

_WORSENING = 0.1  # a cycle that raises the residual's rms by this part is undone

# Gives the residual that a model leaves in the visibilities, as a new cube. Errors far below the
# noise of this rank's bands, if that is given, do not matter.
ResidualOf = Callable[[SkyModel, np.ndarray | None], np.ndarray]
# Holds that residual against the thermal noise.
AuditOf = Callable[[SkyModel], Audit]


def run_major_loop(
    task: Task,
    first: Cycle,
    residual_of: ResidualOf,
    nmajor: int,
    make: Callable[[Task], Deconvolver],
    keeper: Keeper | None = None,
    audit_of: AuditOf | None = None,
    mending: Mending | None = None,
) -> Result:
    """The result's residual is always that of the visibilities."""
    start = task.settings.start_model
    task = replace(task, settings=replace(task.settings, start_model=None))
    deconvolver, keeper = make(task), keeper or Keeper()
    psf_of = mending.psf if mending else lambda: first.psf
    solves_gains = mending is not None and mending.solves_gains
    has_start = isinstance(start, np.ndarray)
    if mending:
        cycles = keeper.result.cycles if keeper.result else []
        mending.is_rough = not cycles or is_rough(cycles[:-1], cycles[-1]["stop_reason"])
    if (result := keeper.result) is None:
        begun = first
        if isinstance(start, np.ndarray):
            model = finite_part(start).astype(first.residual.dtype)
            residual = residual_of(SkyModel.of_pixels(model, task.share.bands), None)
            begun = replace(first, model=model, residual=residual, psf=psf_of())
        result = replace(untouched(task, begun), stop_reason="")
    elif mending and (result.cycles or has_start):
        # The weights and gains follow from the model, so no checkpoint holds them.
        result = replace(result, residual=_exact_residual(task, result, residual_of))
    while not result.stop_reason:
        keeper.keep(result)
        number = len(result.cycles) + 1
        cycle = replace(first, residual=result.residual, model=result.model, psf=psf_of())
        may_defer = number < nmajor - 1 and _is_falling(result.cycles)
        cycle = discount_ruined(task, replace(cycle, number=number, may_defer=may_defer))
        if solves_gains:
            cycle = held_back(task.share, cycle, first.residual)
        if is_below_threshold(task, cycle):
            result = replace(result, stop_reason="threshold")
        elif len(result.cycles) >= nmajor:
            is_unsettled = solves_gains and was_mended(result.cycles)
            warnings = result.warnings + [UNSETTLED] * is_unsettled
            result = replace(result, stop_reason="nmajor", warnings=warnings)
        else:
            if is_misled(result.cycles):
                deconvolver = make(task)
            return_freed_memory(first.residual.nbytes)
            minor = keeper.run(deconvolver, task, cycle)
            return_freed_memory(first.residual.nbytes)
            result = _close_cycle(task, result, minor, residual_of, first, mending)
            del minor
    keeper.keep(result)
    audit = None
    if audit_of is not None and result.cycles:
        audit = audit_of(sky_of(result))
    return_freed_memory(first.residual.nbytes)
    return judge(task, result, psf_of(), has_major_cycles=True, audit=audit)


def _exact_residual(task: Task, result: Result, residual_of: ResidualOf) -> np.ndarray:
    residual = residual_of(sky_of(result), np.nan_to_num(result.noise[task.share.slice]))
    residual = residual.astype(np.result_type(residual, result.residual), copy=False)
    for exact, predicted in zip(residual, result.residual, strict=True):
        exact[np.isnan(predicted)] = np.nan
    return residual


def _has_new_gains(mending: Mending | None) -> bool:
    return mending is not None and mending.solves_gains and mending.has_changed


def _is_falling(cycles: list[dict[str, Any]]) -> bool:
    """Whether cycles still halve the peak, as they do while the PSF's errors rule it."""
    return len(cycles) < 2 or cycles[-1]["peak_residual"] < cycles[-2]["peak_residual"] / 2


def _close_cycle(
    task: Task,
    before: Result,
    minor: Result,
    residual_of: ResidualOf,
    first: Cycle,
    mending: Mending | None,
) -> Result:
    started, number = time.perf_counter(), len(before.cycles) + 1
    if mending:
        mending.is_rough = is_rough(before.cycles, minor.stop_reason)
    residual = _exact_residual(task, minor, residual_of)
    has_changed = mending is not None and mending.has_changed
    # A ruined band would hide the progress of all the others.
    excess = excess_noise(task.share, residual, first.psf, task.bands_per_channel)
    ruined = excess[task.share.slice] > 1
    levels = partial(levels_of, task.share, ruined)
    old, new = levels(before.residual), levels(residual)
    flux = mean_flux(task.share, minor.model)
    logger.info(
        "major cycle %d: flux %s, residual rms %s and peak %s",
        number,
        f"{flux:.5g} {task.unit.removesuffix('/beam')}".rstrip(),
        task.stated(new.rms),
        task.stated(new.peak),
    )
    from_nothing, allowed = (
        number == 1 and not task.share.any([plane.any() for plane in before.model]),
        old.rms,
    )
    if number == 1 and not from_nothing:
        # A starting model may have fitted the noise, which the deconvolver is right to undo.
        allowed = max(allowed, levels(minor.residual).rms)
    if number > 1 and minor.deconvolver == "muffin":
        # Nor is a residual at the noise any worse than one that was fitted below it.
        allowed = max(allowed, float(np.nanmedian(minor.noise)))
    # New gains can move the sky from under the model, which is then judged on the data it had.
    judged = levels(minor.residual) if _has_new_gains(mending) else new
    if not judged.rms <= (1 + _WORSENING) * allowed:
        if from_nothing:
            raise DivergenceError(
                "the model fits the visibilities worse than none; the PSF does not describe this "
                "field"
            )
        warning = f"major cycle {number} made the residual worse, and is undone"
        return replace(before, stop_reason="worsened", warnings=[*before.warnings, warning])

    surprise = levels(residual, minor.residual)
    cubes = residual, minor.residual, first.residual
    is_mended = has_changed and (
        is_unsteady(surprise, new) or has_moved(task.share, ~ruined, cubes, new.mean_rms)
    )
    reason = ""
    if minor.stop_reason == "no_emission":
        # Mending the visibilities may have brought some to light.
        reason = minor.stop_reason * (new.rms >= (1 - IMPROVEMENT) * old.rms)
    elif minor.stop_reason == "deferred" or is_mended:
        pass
    elif (
        new.rms >= (1 - IMPROVEMENT) * old.rms and new.mean_rms >= (1 - IMPROVEMENT) * old.mean_rms
    ) or (minor.stop_reason == "converged" and is_slight(surprise, new)):
        reason = "converged"
    done = before.history[-1]["iteration"] if before.history else 0
    history: list[Any] = [
        r | {"iteration": r["iteration"] + done, "cycle": number} for r in minor.history
    ]
    record = {
        "cycle": number,
        "stop_reason": minor.stop_reason,
        "flux": flux,
        "residual_rms": new.rms,
        "peak_residual": new.peak,
        "mended": surprise.rms / new.rms if is_mended else 0.0,
    }
    timings = minor.timings | {"gridding": time.perf_counter() - started}
    return replace(
        minor,
        residual=residual,
        stop_reason=reason,
        history=before.history + history,
        cycles=[*before.cycles, record],
        survey_iterations=before.survey_iterations + minor.survey_iterations,
        timings=before.timings
        | {k: seconds + before.timings.get(k, 0) for k, seconds in timings.items()},
    )
