"""An imaging job whose size and bands follow the data, where the user has left them open."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

from muffin_task.deconvolution.result import ImageResult
from muffin_task.jobs.from_visibilities import ImageJob
from muffin_task.runtime.memory import available_memory
from muffin_task.runtime.progress import Progress
from muffin_task.runtime.ranks import Ranks
from muffin_task.runtime.store import stored_version
from muffin_task.visibilities.first_look import Choice, choose_imaging
from muffin_task.visibilities.listing import describe_cube, list_data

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
        job, choice = self.job, Choice(self.job.imaging, [])
        threads, is_banded = ranks.threads(job.settings.threads), job.imaging.is_banded
        if (
            ranks.is_root
            and not (self.is_sized and is_banded)
            and not self._is_from_plain_defaults()
        ):
            choice = choose_imaging(job.sources, job.imaging, self.is_sized, threads)
        choice = ranks.from_root(choice)
        return replace(job, imaging=choice.imaging), choice.reasons

    def _is_from_plain_defaults(self) -> bool:
        """A checkpoint of format 1 was made without any look at the data."""
        folder = self.job.settings.checkpoint if self.job.settings.resume else None
        return folder is not None and stored_version(Path(folder).expanduser()) == 1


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
        return [*lines, memory, f"Files: {job.prefix}.*"] * ranks.is_root
