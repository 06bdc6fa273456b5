"""A deconvolver whose sky is a smooth continuum, emission lines and absorption lines.

Each has a solver of its own, to which the others' sidelobes are data already explained. A compact
source that is bright in single channels is fitted with the emission, with a free flux in each band.
Its spectrum is parted afterwards, so it can show absorption too.
"""

import time
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from muffin_task.deconvolution.noise import band_levels
from muffin_task.deconvolution.observation import Observation, free_pixels, observe
from muffin_task.deconvolution.protocol import Cycle, Forgetful, Pause, Task
from muffin_task.deconvolution.result import Result
from muffin_task.deconvolution.thresholds import untouched
from muffin_task.errors import InputError
from muffin_task.runtime.progress import ignore_progress, quietly
from muffin_task.runtime.team import Team
from muffin_task.solver.lines.continuum import ContinuumSolver, Found
from muffin_task.solver.lines.parts import Canvas, Part, assemble
from muffin_task.solver.lines.smooth_spectra import Basis, line_free
from muffin_task.solver.muffin import Muffin

LEAST_BANDS = 4
_MOST_ROUNDS, _MOST_REFITS = 4, 4
_SETTLED = 0.3  # σ of one band, by which the continuum may still move
_LEAST_RATIO = 1.05  # of unknown frequencies, which allows the continuum a slope
_BRIGHT = 5.0  # σ in one band
_BACKLIT = 1.0  # σ in one band; a fainter continuum could show no absorption
_TROUGH = 5.0  # σ


class LineSeparation(Forgetful):
    """Its solvers carry on from cycle to cycle, but a checkpoint holds only finished cycles."""

    def __init__(self, task: Task) -> None:
        settings = replace(task.settings, start_model=None, truth=None)
        self._task = replace(task, settings=settings)
        self._solvers: _Solvers | None = None

    def run(self, cycle: Cycle, pause: Pause) -> Result:
        task = self._task
        with Team(task.share.ranks.threads(task.settings.threads)) as team:
            observation = observe(cycle, task, team)
            if len(observation.all_live) < LEAST_BANDS:
                raise InputError(
                    f"lines needs at least {LEAST_BANDS} bands with data, and there are "
                    f"{len(observation.all_live)}"
                )
            free = free_pixels(observation, task.settings)
            canvas = Canvas(observation, task, cycle.model, free)
            self._solvers = self._solvers or _Solvers.of(task, canvas)
            result = _Turns(task, cycle, canvas, self._solvers, pause).run()
        if cycle.model is not None and not free.all():
            for cube in (result.model, result.diffuse, result.diffuse_continuum):
                np.copyto(cube, cycle.model, where=~free, casting="same_kind")  # type: ignore[arg-type]
        return result


@dataclass
class _Solvers:
    """With what each has found so far."""

    basis: Basis
    outline: np.ndarray | None  # within which the lines find their own support
    for_continuum: ContinuumSolver
    for_emission: Muffin
    for_absorption: Muffin
    continuum: Part  # without the sources that are fitted with the emission
    emission: Part
    absorption: Part  # negative
    last: Result | None = None  # of the emission's solver

    @classmethod
    def of(cls, task: Task, canvas: Canvas) -> "_Solvers":
        observation, frequencies = canvas.observation, task.frequencies
        if frequencies is None:
            frequencies = _likely_frequencies(observation)
        basis = Basis(frequencies, task.share.gather(observation.live))
        for_continuum = ContinuumSolver(task, basis)
        if (outline := _outline(task)) is not None:
            task = replace(task, settings=replace(task.settings, mask="auto"))
        quiet = replace(task, progress=ignore_progress, pinned=None)
        blank = canvas.blank()
        return cls(basis, outline, for_continuum, Muffin(task), Muffin(quiet), blank, blank, blank)


def _likely_frequencies(observation: Observation) -> np.ndarray:
    """Evenly spaced, over the range by which the PSF narrows."""
    cores = (observation.psf.central(n, (3, 3), np.dtype(float)) for n in observation.live_bands)
    curvatures = observation.share.gather([1 - core.mean() / core.max() for core in cores])
    ratio = np.sqrt(curvatures.max() / curvatures.min())
    return np.linspace(1, max(ratio, _LEAST_RATIO), observation.share.bands)


def _outline(task: Task) -> np.ndarray | None:
    """A mask that is the same in all bands. Under positivity a line would fill it with noise."""
    if not isinstance(mask := task.settings.mask, np.ndarray):
        return None
    anywhere = task.share.union(np.logical_or.reduce(mask))
    return None if task.share.any(mask != anywhere) else anywhere


class _Turns:
    """Those of one minor cycle."""

    def __init__(
        self, task: Task, cycle: Cycle, canvas: Canvas, solvers: _Solvers, pause: Pause
    ) -> None:
        self._task = task
        self._cycle = replace(cycle, number=max(cycle.number, 1))
        self._canvas = canvas
        self._solvers = solvers
        self._pause = pause
        self._history: list = []
        self._survey_iterations = 0
        self._timings = {"continuum": 0.0}

    def run(self) -> Result:
        solvers = self._solvers
        for number in range(_MOST_ROUNDS):
            started = time.perf_counter()
            found, change = self._settle_continuum()
            self._timings["continuum"] += time.perf_counter() - started
            is_deferred = found.stop_reason == "deferred"
            # Lines that were fitted beside another continuum cannot stay as they are.
            if is_deferred and solvers.last is None:
                break
            if number and change < _SETTLED:
                break
            self._fit_lines(found.noise)
            assert solvers.last is not None
            if is_deferred := is_deferred or solvers.last.stop_reason == "deferred":
                break
        return self._result(found, is_deferred)

    def _left(self) -> np.ndarray:
        solvers = self._solvers
        pixels = solvers.continuum.pixels + solvers.emission.pixels
        pixels += solvers.absorption.pixels
        return self._canvas.residual(pixels)

    def _settle_continuum(self) -> tuple[Found, float]:
        """Also returns how far it has moved. The groups' PSFs hold for flat spectra only."""
        total = 0.0
        for refit in range(_MOST_REFITS):
            is_rough = self._solvers.for_continuum.degree > 1 and refit < _MOST_REFITS - 2
            found, change = self._fit_continuum(self._cycle.may_defer or is_rough)
            total += change
            if found.stop_reason == "deferred" and self._cycle.may_defer:
                break
            if found.stop_reason != "deferred" and change < _SETTLED:
                break
        return found, total

    def _fit_continuum(self, may_defer: bool) -> tuple[Found, float]:
        solvers, canvas, share = self._solvers, self._canvas, self._task.share
        self._pause(0)
        left = self._left()
        noise = np.array(band_levels(np.where(left == 0, np.nan, left)))
        noise = np.where(noise > 0, noise, np.inf)
        held = canvas.smooth_components(solvers.emission, solvers.basis)
        lines = solvers.emission.pixels - held.pixels + solvers.absorption.pixels
        restored = left + canvas.through_beam(lines)
        terms = solvers.for_continuum.terms
        is_free, level = line_free(restored, noise, terms, canvas.observation.beam, share)
        del restored
        if solvers.last is not None:
            # What the lines have in all channels goes back to the continuum.
            left += canvas.prediction(lines * is_free)
        cycle = replace(self._cycle, may_defer=may_defer)
        model = solvers.continuum.pixels + held.pixels
        found = solvers.for_continuum.solve(cycle, canvas.observation, left, is_free, level, model)
        before = solvers.continuum
        solvers.continuum = canvas.part(found.diffuse, self._not_held(found), found.noise)
        moved = canvas.prediction(solvers.continuum.pixels - before.pixels)
        return found, float(share.gather([np.abs(moved).max()]).max() / np.median(found.noise))

    def _not_held(self, found: Found) -> np.recarray:
        """The continuum's components that the emission's solver does not have."""
        table, held = found.components, self._solvers.emission.components
        apart = np.hypot(table.x[:, None] - held.x, table.y[:, None] - held.y)
        return table[~np.any(apart < self._canvas.observation.beam / 2, axis=1)].view(np.recarray)

    def _fit_lines(self, noise: np.ndarray) -> None:
        """The stronger of emission and absorption first, or it would pass for noise."""
        solvers, canvas, share = self._solvers, self._canvas, self._task.share
        if solvers.last is None:
            self._hand_over_bright(noise)
        behind = self._behind(noise)
        if not behind.any():
            solvers.absorption = canvas.blank()
        left = self._left()
        depth = share.gather([-left.min(where=behind, initial=0)]).max()
        is_absorbed = depth > _TROUGH * np.median(noise)
        if is_absorbed and depth > share.gather([left.max()]).max():
            self._fit_absorption(left, behind)
            left = self._left()
        result = self._solve(solvers.for_emission, left, solvers.emission.pixels, None)
        solvers.emission = Part(result.diffuse, result.components, result.model)
        solvers.last = replace(result, residual=canvas.blank().pixels)
        left = self._left()
        depth = share.gather([-left.min(where=behind, initial=0)]).max()
        if depth > _TROUGH * np.nanmedian(result.noise) or share.any(solvers.absorption.pixels):
            self._fit_absorption(left, behind)

    def _hand_over_bright(self, noise: np.ndarray) -> None:
        solvers, canvas = self._solvers, self._canvas
        table = solvers.continuum.components
        is_bright = np.abs(table.flux).mean(axis=1) > _BRIGHT * np.median(noise)
        is_bright |= self._task.pinned is not None
        solvers.emission = canvas.part(solvers.emission.diffuse, table[is_bright], noise)
        solvers.continuum = canvas.part(solvers.continuum.diffuse, table[~is_bright], noise)

    def _behind(self, noise: np.ndarray) -> np.ndarray:
        """Where absorption could show. Without positivity the emission's solver takes it."""
        canvas = self._canvas
        seen = canvas.through_beam(canvas.mean(self._solvers.continuum.pixels)[None])[0]
        behind = (seen > _BACKLIT * np.median(noise)) & self._task.settings.positivity
        return ndimage.binary_dilation(behind, iterations=int(canvas.observation.beam) or 1)

    def _fit_absorption(self, left: np.ndarray, behind: np.ndarray) -> None:
        solvers = self._solvers
        with quietly():
            result = self._solve(solvers.for_absorption, -left, -solvers.absorption.pixels, behind)
        diffuse = np.minimum(result.diffuse, np.maximum(solvers.continuum.pixels, 0))
        table = result.components.copy()
        table["flux"] *= -1
        solvers.absorption = Part(-diffuse, table, result.diffuse - diffuse - result.model)

    def _solve(
        self, muffin: Muffin, left: np.ndarray, model: np.ndarray, window: np.ndarray | None
    ) -> Result:
        limits = [w for w in (window, self._cycle.window, self._solvers.outline) if w is not None]
        within = np.logical_and.reduce(limits) if limits else None
        residual = self._canvas.for_caller(left)
        cycle = replace(self._cycle, residual=residual, model=model, window=within)
        result = muffin.run(cycle, self._pause)
        if window is None:
            done = self._history[-1]["iteration"] if self._history else 0
            self._history += [r | {"iteration": r["iteration"] + done} for r in result.history]
        self._survey_iterations += result.survey_iterations
        for stage, seconds in result.timings.items():
            self._timings[stage] = self._timings.get(stage, 0.0) + seconds
        return result

    def _result(self, found: Found, is_deferred: bool) -> Result:
        solvers, canvas = self._solvers, self._canvas
        residual = canvas.for_caller(self._left())
        last = solvers.last
        if last is None:
            last = untouched(self._task, replace(self._cycle, residual=residual, model=None))
            last = replace(last, stop_reason=found.stop_reason)
        parts = solvers.continuum, solvers.emission, solvers.absorption
        result = assemble(canvas, solvers.basis, *parts, last)
        stop_reason = "deferred" if is_deferred else last.stop_reason
        warnings = [*found.warnings * (found.stop_reason != "no_emission")]
        if last.stop_reason != "no_emission" or not self._task.share.any(result.model):
            warnings += last.warnings
        elif not is_deferred:
            stop_reason = found.stop_reason if found.stop_reason != "no_emission" else "converged"
        if stop_reason != "no_emission" and not self._task.share.any(result.line_mask):  # type: ignore[arg-type]
            warnings.append("no line stands out from the noise")
        return replace(
            result,
            residual=residual,
            history=self._history,
            stop_reason=stop_reason,
            survey_iterations=self._survey_iterations,
            timings=self._timings,
            warnings=list(dict.fromkeys(warnings)),
        )
