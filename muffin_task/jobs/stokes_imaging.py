"""The major loop on each Stokes parameter in turn, with what I passes on to the others."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.checkpoint.keeper import Keeper
from muffin_task.deconvolution.major_loop import run_major_loop
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.deconvolution.result import Result
from muffin_task.deconvolution.tabulated_sky import sky_of
from muffin_task.jobs.deconvolvers import make_deconvolver
from muffin_task.jobs.with_dish import SingleDish
from muffin_task.options.imaging import Imaging
from muffin_task.runtime.pulse import Pulse
from muffin_task.runtime.team import Team
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.faults.losses import Losses
from muffin_task.visibilities.fourier.sky_model import SourceList
from muffin_task.visibilities.holding.flat_checksums import flat_checksums
from muffin_task.visibilities.holding.spool import Spool
from muffin_task.visibilities.imager import Imager
from muffin_task.visibilities.outside.outsiders import Outsiders
from muffin_task.visibilities.samples import Samples
from muffin_task.visibilities.selfcal.calibration import Calibration
from muffin_task.visibilities.single_dish.joint_imager import JointImager

_FLAT = "set of visibilities"  # what earlier releases kept of them


class Imaged(NamedTuple):
    task: Task
    result: Result
    first: Cycle
    sky: SourceList | None  # if the model is to be saved


class StokesImaging:
    """I, if it is imaged at all, must come first. Its components, outsiders and gains then hold."""

    def __init__(
        self, dataset: Dataset, imaging: Imaging, folder: Path, team: Team, dish: SingleDish | None
    ) -> None:
        """``folder`` is for what outgrows the cache."""
        self._dataset = dataset
        self._imaging = imaging
        self._folder = folder
        self._team = team
        self._dish = dish
        self.done: dict[str, Imaged] = {}
        self.outsiders = {"I": Outsiders(dataset, imaging)}
        self.calibration = None
        if imaging.selfcal:
            self.calibration = Calibration(dataset, imaging.selfcal_interval)

    def image(self, name: str, task: Task, keeper: Keeper) -> None:
        dataset, imaging, share, team = self._dataset, self._imaging, task.share, self._team
        if "I" in self.done:
            task = replace(task, pinned=self.done["I"].result.components)
        if name != "I":
            self.outsiders[name] = Outsiders(dataset, imaging, self.outsiders["I"].sources)
        with closing(Spool(1e6 * imaging.cache, self._folder)) as spool:
            pulse = Pulse(task.progress, keeper.check)
            samples = Samples(dataset, imaging, name, share, spool, team, pulse=pulse)
            if keeper.is_stored:
                marks = {"block of visibilities": samples.checksums()}
                if keeper.has_cube(_FLAT):
                    marks[_FLAT] = np.array(flat_checksums(dataset, name, share.own))[:, None]
                keeper.require_cubes(task, marks)
            if self.calibration is not None:
                samples.correct = self.calibration.corrected
            losses = Losses(samples) if imaging.outlier_rejection else None
            faults = losses, self.outsiders[name], self.calibration if name == "I" else None
            dtype = np.dtype(task.settings.precision)
            with closing(Imager(dataset, samples, dtype, share, team, *faults)) as imager:
                imaged = self._deconvolve(name, imager, task, keeper)
            result = imaged.result
            if losses is not None and result.cycles:
                result = replace(result, outliers=losses.report(dataset, share))
        if (calibration := self.calibration) is not None:
            result = replace(
                result, selfcal=calibration.report(), antenna_gains=calibration.table()
            )
        self.done[name] = imaged._replace(result=result)

    def _deconvolve(self, name: str, imager: Imager, task: Task, keeper: Keeper) -> Imaged:
        settings, nmajor = task.settings, self._imaging.nmajor
        if imager.mosaic.gains is not None:
            task = replace(task, gains=imager.mosaic.gains)
        is_tuned = settings.deconvolver == "muffin" and settings.tuned and nmajor
        # Without a major cycle nothing would correct for it, and double precision is to be exact.
        may_average = nmajor > 0 and settings.precision == "float32"
        first = imager.first_cycle(settings.seed if is_tuned else None, may_average)
        joint = self._dish and self._dish.joined(name, task, first, imager.thermal())
        data = JointImager(imager, joint) if joint else imager
        begun = joint.cycle(first) if joint else first
        result = run_major_loop(
            task, begun, data.residual, nmajor, make_deconvolver, keeper, data.audit, data
        )
        del begun
        first = imager.mended(replace(first, probe=None))
        if joint:
            first = joint.cycle(first)
            result = joint.with_report(result, first.psf)
        sky = imager.sources(sky_of(result), is_exact=True) if self._imaging.save_model else None
        return Imaged(task, result, first, sky)
