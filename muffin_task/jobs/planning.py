"""An imaging job whose grid and bands follow the data, where the user has left them open."""

import logging
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from muffin_task.deconvolution.result import ImageResult
from muffin_task.jobs.from_visibilities import ImageJob
from muffin_task.options.imaging import Imaging
from muffin_task.runtime.memory import available_memory
from muffin_task.runtime.progress import Progress
from muffin_task.runtime.ranks import Ranks
from muffin_task.runtime.store import MANIFEST, stored_values
from muffin_task.visibilities.choice.choosing import choose_imaging
from muffin_task.visibilities.choice.first_look import Choice
from muffin_task.visibilities.choice.listing import describe_cube, list_data

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Planned:
    job: ImageJob
    is_sized: bool  # by the user

    def __call__(self, progress: Progress | None, ranks: Ranks) -> ImageResult | None:
        job, reasons = self.chosen(ranks)
        for reason in reasons:
            logger.info("%s", reason)
        return job(progress, ranks)

    def chosen(self, ranks: Ranks) -> tuple[ImageJob, list[str]]:
        """With the reasons."""
        threads = ranks.threads(self.job.settings.threads)
        choice = self._choose(threads) if ranks.is_root else Choice(self.job.imaging, [])
        choice = ranks.from_root(choice)
        return replace(self.job, imaging=choice.imaging), choice.reasons

    def _choose(self, threads: int) -> Choice:
        imaging, settings = self.job.imaging, self.job.settings
        if self.is_sized and imaging.cell is not None and imaging.is_banded:
            return Choice(imaging, [])
        folder = Path(settings.checkpoint or "").expanduser()
        if settings.resume and settings.checkpoint is not None and (folder / MANIFEST).exists():
            return Choice(self._as_stored(folder), [])
        return choose_imaging(self.job.sources, imaging, self.is_sized, threads, settings.lines)

    def _as_stored(self, folder: Path) -> Imaging:
        """What the stopped run chose, which this version might not. Format 1 chose nothing."""
        imaging = self.job.imaging
        left_open = [] if self.is_sized else ["imsize"]
        if imaging.cell is None:
            left_open += ["cell"]
        if not imaging.is_banded:
            left_open += ["nchan", "width"]
        if not imaging.is_banded and imaging.spw is None:
            left_open += ["spw"]
        stored = stored_values(folder, "identity", "imaging")
        return replace(imaging, **{name: stored[name] for name in left_open if name in stored})


@dataclass(frozen=True)
class DryRun:
    planned: Planned

    def __call__(self, _: Progress | None, ranks: Ranks) -> list[str]:
        """The lines to print, on the root."""
        job, reasons = self.planned.chosen(ranks)
        dataset = job.dataset()
        lines = [*list_data(dataset), f"Image: {describe_cube(dataset, job.imaging)}"]
        lines += [f"  {reason[0].upper()}{reason[1:]}" for reason in reasons]
        memory = (
            f"Memory: about {job.memory() / 1e9:.1f} GB in one process, and more for wide diffuse "
            f"emission; {available_memory() / 1e9:.1f} GB is available"
        )
        scratch = _describe_scratch(job.scratch(dataset), job.scratch_folder)
        return [*lines, memory, scratch, f"Files: {job.prefix}.*"] * ranks.is_root


def _describe_scratch(size: float, folder: Path) -> str:
    if not size:
        return "Scratch disk: none for the visibilities, which fit in the cache"
    # The run makes the folder if it is missing.
    nearest = next(path for path in (folder, *folder.parents) if path.is_dir())
    free = shutil.disk_usage(nearest).free
    return (
        f"Scratch disk: about {size / 1e9:.3g} GB in {folder} for the visibilities; "
        f"{free / 1e9:.1f} GB is free"
    )
