"""A deconvolution from whole arrays to whole arrays, on however many ranks."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from muffin_task.deconvolution.checkpoint.keeper import checkpointing
from muffin_task.deconvolution.norms import finite_part
from muffin_task.deconvolution.protocol import Cycle, Forgetful, Pause, Snapshot, Task
from muffin_task.deconvolution.result import Result, cubes_of
from muffin_task.errors import InputError
from muffin_task.jobs.deconvolvers import deconvolve_once, make_deconvolver
from muffin_task.options.kinds import Level
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import CUBE_OPTIONS, Settings, file_of
from muffin_task.runtime.fingerprint import checksums
from muffin_task.runtime.launch import launch
from muffin_task.runtime.progress import Progress, ignore_progress
from muffin_task.runtime.ranks import ALONE, Ranks
from muffin_task.runtime.share import Share
from muffin_task.runtime.state import State, with_bands

AnyResult = TypeVar("AnyResult", bound=Result)

_NAMES = {
    "mask": "mask",
    "start_model": "starting model",
    "truth": "true sky",
    "model": "current model",
}


@dataclass(frozen=True)
class ArrayJob:
    """The cubes are whole, and named "dirty", "psf", "model", "gains" or as their options are."""

    cubes: dict[str, np.ndarray]
    settings: Settings
    frequencies: np.ndarray | None
    cycles_left: int = 0  # that the caller is sure to run after this one
    # These are as in `Cycle`.
    number: int = 0
    window: np.ndarray | None = None
    weights: np.ndarray | None = None
    # And these as in `Task`.
    unit: str = ""
    pinned: np.recarray | None = None
    findings: State | None = None  # of the cycle that made the model; see `Snapshot`
    outputs: OutputOptions = OutputOptions()  # noqa: RUF009 (only for the errors)

    @classmethod
    def check(
        cls,
        dirty: Any,
        psf: Any,
        settings: Settings,
        frequencies: Any,
        model: Any = None,
        window: np.ndarray | None = None,
    ) -> "ArrayJob":
        """The cubes are in Jy/beam and Jy/pixel, unless they are Astropy quantities."""
        unit = str(getattr(dirty, "unit", ""))
        dirty, psf = as_cube(dirty, "dirty cube"), as_cube(psf, "PSF")
        if len(dirty) != len(psf):
            raise InputError(f"the dirty cube has {len(dirty)} bands, but the PSF has {len(psf)}")
        cubes, frequencies = {"dirty": dirty, "psf": psf}, _as_frequencies(frequencies, len(dirty))
        if unit or hasattr(model, "unit") or _has_files_or_units(settings):
            # Imported late, since plain arrays need nothing of Astropy.
            from muffin_task.formats.brightness import brightness_unit, model_values
            from muffin_task.jobs.array_options import as_plain_arrays, describe_array

            like = describe_array(dirty.shape, frequencies, unit)
            settings, unit = as_plain_arrays(settings, like), unit and brightness_unit(unit)
            model = model_values(model, "current_model", like)
        for option in CUBE_OPTIONS:
            if isinstance(value := getattr(settings, option), np.ndarray):
                cubes[option] = fit_option(value, option, dirty.shape)
                settings = replace(settings, **{option: getattr(Settings, option)})
        if model is not None:
            cubes["model"] = finite_part(fit_option(model, "model", dirty.shape))
            if "start_model" in cubes and cubes["model"].any():
                raise InputError("start_model has no effect when there is a current model")
        number = int(model is not None)
        return cls(cubes, settings, frequencies, number=number, window=window, unit=unit)

    def within(self, task: Task) -> "ArrayJob":
        """With the unit, primary beam and pinned components of a task for all bands."""
        cubes = self.cubes if task.gains is None else self.cubes | {"gains": task.gains}
        return replace(self, cubes=cubes, unit=task.unit, pinned=task.pinned)

    def run(self, progress: Progress | None) -> Result:
        """Here, or on the ranks that the settings ask for."""
        count = min(self.settings.ranks or 1, len(self.cubes["dirty"]))
        result = launch(self, count, progress) if count > 1 else self(progress, ALONE)
        assert result is not None
        return result

    def __call__(self, progress: Progress | None, ranks: Ranks) -> Result | None:
        """The root's cubes count, and the root gets the result."""
        names, bands = ranks.from_root((list(self.cubes), len(self.cubes.get("dirty", ()))))
        with ranks.first(bands) as group:
            if group is None:
                return None
            share = Share(bands, group)
            own = {name: share.scatter(self.cubes.get(name)) for name in names}
            weights = None if self.weights is None else self.weights[share.slice]
            cubes = own.pop("dirty"), own.pop("psf"), own.pop("model", None)
            cycle = Cycle(*cubes, self.number, weights, self.window)
            # As in our own loop, the last two cycles go to the full depth.
            cycle = replace(cycle, is_followed=self.cycles_left > 0, may_defer=self.cycles_left > 1)
            gains = own.pop("gains", None)
            settings = replace(self.settings, **own)  # type: ignore[arg-type]
            task = Task(
                settings,
                share,
                progress or ignore_progress,
                self.frequencies,
                self.unit,
                gains,
                self.pinned,
            )
            deconvolver = make_deconvolver(task)
            if self.findings:
                deconvolver.resume(
                    Snapshot(findings=with_bands(self.findings, lambda v: v[share.slice]))
                )
            measure = self._error_bars(task, cycle) if self.outputs.errors else None
            with checkpointing(settings, share) as checkpoint:
                result = deconvolve_once(task, cycle, keeper := checkpoint.plane("I"), deconvolver)
                result = measure(result, keeper.pause) if measure else result
            findings = with_bands(result._findings if self.number else {}, share.collect)
            whole: dict[str, Any] = {
                name: np.asarray(share.collect(cube)) for name, cube in cubes_of(result).items()
            }
            return replace(result, _findings=findings, **whole)

    def _error_bars(self, task: Task, cycle: Cycle) -> Callable[[Result, Pause], Result]:
        """The options are checked at once."""
        from muffin_task.jobs.array_options import describe_array
        from muffin_task.jobs.error_bars import wanted_errors, with_errors
        from muffin_task.jobs.planes import restore_plane
        from muffin_task.sky import parse_beam

        like = describe_array((task.share.bands, *cycle.residual.shape[1:]), task.frequencies)
        wanted = wanted_errors(self.outputs, task.settings, like)
        choice = parse_beam(self.outputs.beam, None, like.shape[1:])

        def measure(result: Result, pause: Pause) -> Result:
            plane = restore_plane(task, result, cycle, choice, None)
            return with_errors(plane, task, cycle, None, wanted, pause).result

        return measure


class OnRanks(Forgetful):
    """A deconvolver that starts ranks for each cycle, and keeps only its findings between them."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._findings: State = {}

    def run(self, cycle: Cycle, pause: Pause) -> Result:
        task = self._task
        job = ArrayJob.check(
            cycle.residual, cycle.psf, task.settings, task.frequencies, cycle.model, cycle.window
        )
        job = replace(job.within(task), number=cycle.number, weights=cycle.weights)
        result = replace(job, findings=self._findings).run(task.progress)
        self._findings = result._findings
        return result


def deconvolve_together(job: ArrayJob | None, progress: Progress | None, ranks: Ranks) -> Result:
    """For a caller on every rank. All but the root may be without the job."""
    marks = job and (job.settings.decisive, {name: checksums(c) for name, c in job.cubes.items()})
    all_marks = ranks.gather(marks)
    for rank, other in enumerate(all_marks):
        if other not in (None, all_marks[0]):
            raise InputError(
                f"rank {rank} has other cubes or options than rank 0; every rank must pass the "
                "same whole cubes, or None for both the dirty cube and the PSF"
            )
    outline = ranks.from_root(job and replace(job, cubes={}))
    assert outline is not None
    return broadcast_result(
        replace(outline, cubes=job.cubes if job else {})(progress, ranks), ranks
    )


def as_cube(values: Any, name: str) -> np.ndarray:
    """A real ``(band, y, x)`` view; an image is one band, and masked values are NaN."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"the {name} is not an array: {error}") from error
    if array.dtype.kind not in "fiub":
        raise InputError(f"the {name} must hold real numbers, not {array.dtype}")
    if array.ndim not in (2, 3) or array.size == 0:
        raise InputError(f"the {name} must have the axes (band, y, x), not shape {array.shape}")
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.float32(np.nan), array)
    return array if array.ndim == 3 else array[None]


def _has_files_or_units(settings: Settings) -> bool:
    cubes = (getattr(settings, option) for option in CUBE_OPTIONS)
    return any(file_of(cube) or hasattr(cube, "unit") for cube in cubes) or any(
        isinstance(level, Level) for level in (settings.threshold, *(settings.noise or ()))
    )


def _as_frequencies(values: Any, bands: int) -> np.ndarray | None:
    if values is None:
        return None
    with suppress(TypeError, ValueError):
        frequencies = np.array(values, float).reshape(bands)
        if np.all((frequencies > 0) & np.isfinite(frequencies)):
            return frequencies
    raise InputError(f"frequencies must be {bands} numbers above 0, one for each band")


def fit_option(values: np.ndarray, option: str, shape: tuple[int, ...]) -> np.ndarray:
    """The cube of an option, with all bands."""
    cube = as_cube(values, _NAMES[option])
    if cube.shape != shape and (option != "mask" or cube.shape != (1, *shape[1:])):
        raise InputError(
            f"the {_NAMES[option]} has shape {cube.shape}, but the dirty cube has {shape}"
        )
    return np.broadcast_to(np.isfinite(cube) & (cube != 0), shape) if option == "mask" else cube


def broadcast_result(result: AnyResult | None, ranks: Ranks) -> AnyResult:
    """The root's, on every rank."""
    cubes = (
        {n: c for n, c in vars(result).items() if getattr(c, "ndim", 0) == 3}
        if ranks.is_root
        else {}
    )
    layouts = {name: (cube.shape, cube.dtype) for name, cube in cubes.items()}
    blanks: dict[str, Any] = dict.fromkeys(cubes)
    outline, layouts = ranks.from_root((result and replace(result, **blanks), layouts))
    for name, layout in layouts.items():
        cubes[name] = np.ascontiguousarray(cubes[name]) if ranks.is_root else np.empty(*layout)
        ranks.broadcast(cubes[name])
    assert outline is not None
    return replace(outline, **cubes)
