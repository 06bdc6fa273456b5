"""The library's entry points."""

import os
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from numpy.typing import ArrayLike

from muffin_task.deconvolution.result import ImageResult, Result
from muffin_task.errors import InputError
from muffin_task.options.imaging import Imaging
from muffin_task.options.kinds import names_of, part_for, refuse_unknown
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings, with_options
from muffin_task.runtime.progress import Progress


def deconvolve(
    dirty: ArrayLike | None,
    psf: ArrayLike | None,
    *,
    settings: Settings | None = None,
    frequencies: ArrayLike | None = None,
    current_model: ArrayLike | None = None,
    cycles_left: int = 0,
    progress: Progress | None = None,
    comm: Any = None,
    errors: bool = False,
    regions: str | os.PathLike[str] | None = None,
    beam: str = "fit",
    **options: Any,
) -> Result:
    """Recover the sky cube from its dirty images.

    Parameters
    ----------
    dirty
        ``(band, y, x)``; a 2-D image is one band. NaN, masked values and a border of zeros are
        missing data. It is not changed.
    psf
        ``(band, y, x)``, of any size, centred on its peak. A band of zeros or NaN is flagged.
    settings, **options
        Any field of `Settings` can be given as a keyword, which overrides ``settings``.
    frequencies
        Of the bands, for CLEAN's Taylor terms and for flagged bands. If not given, even.
    current_model
        For a major loop of your own: the model whose exact residual ``dirty`` is. The result's
        model is the whole new one.
    cycles_left
        How many more cycles that loop is sure to run. With any, the result's warnings are not
        logged. With two or more it may end as "deferred", where the PSF's errors would mislead it.
    progress
        Called as the work goes on, with the name of the stage and the count of iterations.
    comm
        An mpi4py communicator, all of whose ranks make this call and share the bands. Each gives
        the same whole cubes, for which any but rank 0 may give None, and gets the whole result.
    errors, regions, beam
        As on the command line; they fill in the result's ``error`` and ``regions``. Arrays have no
        sky coordinates, so give the regions and the beam in pixels.

    Raises
    ------
    InputError
        Before any work, when the data or an option cannot be used.
    DivergenceError
        When the iteration runs away.
    """
    # Imported here so that importing the package, and `muffin --help`, stay quick.
    from muffin_task.jobs.from_arrays import ArrayJob, deconvolve_together
    from muffin_task.runtime.ranks import joining

    with joining(comm) as ranks:
        settings = with_options(settings, options)
        outputs = OutputOptions(errors=errors, regions=regions, beam=beam)
        if outputs.beam != "fit" and not outputs.errors:
            raise InputError("beam has no effect without errors")
        if not isinstance(cycles_left, Integral) or cycles_left < 0:
            raise InputError(f"cycles_left must be a whole number from 0, not {cycles_left!r}")
        given = ranks.is_root or dirty is not None or psf is not None
        job = ArrayJob.check(dirty, psf, settings, frequencies, current_model) if given else None
        job = job and replace(job, outputs=outputs, cycles_left=int(cycles_left))
        if job is not None and comm is None:
            return job.run(progress)
        ranks.expect(settings.ranks)
        return deconvolve_together(job, progress, ranks)


def image(
    ms: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    out: str | os.PathLike[str] | None = None,
    settings: Settings | None = None,
    progress: Progress | None = None,
    comm: Any = None,
    **options: Any,
) -> ImageResult:
    """Image one or more Measurement Sets, with major cycles.

    Parameters
    ----------
    out
        The prefix of the files that ``muffin image`` writes. Without it, none is written.
    **options
        Those of ``muffin image``, such as ``imsize=256, cell="0.2mas", nchan=6``.
    settings, progress, comm
        As for `deconvolve`.
    """
    from muffin_task.jobs.from_arrays import broadcast_result
    from muffin_task.jobs.from_visibilities import ImageJob
    from muffin_task.jobs.planning import Planned
    from muffin_task.runtime.launch import launch
    from muffin_task.runtime.ranks import joining

    with joining(comm) as ranks:
        refuse_unknown(options, names_of(Imaging, OutputOptions, Settings))
        settings = with_options(settings, part_for(Settings, options))
        outputs = OutputOptions(**part_for(OutputOptions, options))
        if out is None and (outputs.alpha or outputs.report):
            raise InputError("alpha and report write files, so they need out")
        if out is None and outputs.source_list:
            raise InputError("source_list writes a file, so it needs out")
        if out is None and outputs.save_mask:
            raise InputError("save_mask writes a file, so it needs out")
        sources = [os.fspath(path) for path in ([ms] if isinstance(ms, str | os.PathLike) else ms)]
        prefix, imaging = (
            None if out is None else os.fspath(out),
            Imaging(**part_for(Imaging, options)),
        )
        job = Planned(
            ImageJob(sources, prefix, imaging, settings, outputs, returns_result=True),
            "imsize" in options,
        )
        if comm is None and settings.ranks is not None and settings.ranks > 1:
            return broadcast_result(launch(job, settings.ranks, progress), ranks)
        ranks.expect(settings.ranks)
        return broadcast_result(job(progress, ranks), ranks)
