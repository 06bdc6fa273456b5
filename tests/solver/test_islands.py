"""Islands of emission that are solved for in boxes of their own."""

import numpy as np
import pytest

from muffin_task import Settings, deconvolve
from muffin_task.deconvolution.observation import observe as observation_of
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.operators.tiling import Tiling
from muffin_task.runtime.progress import ignore_progress
from muffin_task.runtime.ranks import Ranks
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.solver.components import joint
from muffin_task.solver.data_terms.coupling import coupling
from tests.simulated import antennas, blob, observe, relative_frequencies, snr


def coupling_under(psf, covered):
    task = Task(Settings(), Share(len(psf), Ranks()), ignore_progress)
    dirty = np.random.default_rng(0).normal(size=(len(psf), *covered.shape))
    with Team(1) as team:
        observation = observation_of(Cycle(dirty, psf), task, team)
        return coupling(observation, covered), observation.beam


@pytest.mark.parametrize("extent", [100, 400])
def test_the_coupling_takes_the_sidelobes_at_the_distances_between_the_islands(extent):
    rng, size = np.random.default_rng(extent), 400
    psf = observe(np.zeros((1, size, size)), 0, array="arms").psf
    covered = np.zeros((size, size), bool)
    for y, x in rng.integers(0, extent - 6, (12, 2)):
        covered[y : y + 6, x : x + 6] = True
    dy, dx = (np.subtract.outer(places, places) for places in np.nonzero(covered))
    matrix = psf[0, size + dy, size + dx] * (np.maximum(abs(dy), abs(dx)) > 16)
    found, beam = coupling_under(psf, covered)
    expected = 2 * np.linalg.norm(matrix) / np.sqrt(covered.sum()) / max(beam, 2)
    assert found == pytest.approx(expected, rel=0.03)
    assert coupling_under(psf, covered & False)[0] == 0


@pytest.mark.quality
def test_separate_boxes_are_as_good_as_one_under_strong_sidelobes(monkeypatch):
    def recorded(*given):
        strengths.append(coupling(*given))
        return strengths[-1]

    rng, shape, strengths = np.random.default_rng(0), (384, 384), []
    blobs = (blob(shape, rng.uniform(20, 364, 2), rng.uniform(1.5, 3.5, 2)) for _ in range(12))
    sky = sum(map(np.multiply, np.geomspace(1, 0.05, 12), blobs)) * relative_frequencies(2) ** -0.7
    data = observe(sky, 0.02, array=antennas()[::4])
    monkeypatch.setattr(joint, "coupling", recorded)
    apart = deconvolve(data.dirty, data.psf, components="none")  # or they would be Gaussians
    assert 0.5 < strengths[-1] < 1
    assert len(Tiling.around(apart.support.any(axis=0)).boxes) > 4
    monkeypatch.setattr(joint, "coupling", lambda *_: np.inf)
    together = deconvolve(data.dirty, data.psf, components="none")
    assert snr(apart.model, sky, 1.5) > snr(together.model, sky, 1.5) - 0.5
