"""Rejecting outliers changes the PSF between two cycles, while the solver keeps its state."""

import numpy as np
import pytest

from muffin_task import Settings
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.jobs.deconvolvers import make_deconvolver
from muffin_task.runtime.progress import ignore_progress
from muffin_task.runtime.share import Share
from tests.simulated import convolve, galaxy, observe, points

NOISE = 0.01
# Their beams give the survey different numbers of scales.
SHARP = {"array": "arms", "robust": -1}
WIDE = {"array": "arms", "robust": 1}


@pytest.mark.parametrize("weightings", [(SHARP, WIDE), (WIDE, SHARP)], ids=["wider", "sharper"])
def test_the_next_cycle_fits_the_data_under_another_beam(weightings):
    sky = 0.1 * galaxy(2) + points(2, count=3, decades=1)
    muffin = make_deconvolver(Task(Settings(threads=1, tuning="none"), Share(2), ignore_progress))
    model = np.zeros_like(sky)
    for number, weighting in enumerate(weightings, 1):
        data = observe(sky, NOISE, **weighting)
        cycle = Cycle(data.dirty - convolve(model, data.psf), data.psf, model, number)
        model = muffin.run(cycle, lambda _: None).model
    assert (data.dirty - convolve(model, data.psf)).std() < 1.1 * NOISE
    assert model.sum() == pytest.approx(sky.sum(), rel=0.05)
