"""Averages keep to their error budget, and the major cycles remove what they smear."""

import numpy as np
import pytest

from muffin_task.runtime import pulse
from muffin_task.runtime.progress import PASSES
from muffin_task.visibilities.fourier import griddable
from muffin_task.visibilities.holding import averaging, blocks
from muffin_task.visibilities.holding.averaging import LOSS
from tests.visibilities.tracks import Track, imaged

CORNER = 2.3, 45.2


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    track = Track(antennas=10, steps=600, channels=16, width=1e6)
    values = track.source(*CORNER, 10.0) + track.source(20, 22, 0.01)
    return track.write(tmp_path_factory.mktemp("dense") / "a.ms", track.noisy(values))


@pytest.fixture
def reductions(monkeypatch):
    """Makes small data count as many, and lists how far each batch is averaged."""
    found, averaged = [], averaging.averaged

    def counted(block, corner):
        means = list(averaged(block, corner))
        found.append(block.values.size / sum(mean.values.size for mean in means))
        return means

    monkeypatch.setattr(griddable, "MANY", 0)
    monkeypatch.setattr(averaging, "averaged", counted)
    return found


def test_a_bright_source_in_the_corner_is_as_without_averaging(dense, request):
    exact = imaged(dense)
    reductions = request.getfixturevalue("reductions")
    quick = imaged(dense)
    assert min(reductions) > griddable.LEAST_REDUCTION
    assert 0 < np.abs(quick.dirty - exact.dirty).max() < LOSS * exact.dirty.max()
    noise = float(exact.residual.std())
    assert exact.image.max() > 5e4 * noise
    assert (quick.image - exact.image).std() < 0.2 * noise
    # The gridder's own accuracy.
    assert np.abs(quick.image - exact.image).max() < 1e-5 * exact.image.max()
    assert quick.components["flux"][0] == pytest.approx([10, 10], abs=4 * noise)


@pytest.mark.parametrize("options", [{"nmajor": 0}, {"precision": "float64", "nmajor": 1}])
def test_nothing_is_averaged_where_no_cycle_corrects_it_or_exactness_is_asked(
    dense, reductions, options
):
    imaged(dense, **options)
    assert reductions == []


def test_small_batches_on_disk_give_the_same_cubes(dense, monkeypatch):
    whole = imaged(dense, nmajor=0)
    monkeypatch.setattr(blocks, "BATCH", 5000)
    parts = imaged(dense, nmajor=0, cache=0.01)
    np.testing.assert_allclose(parts.dirty, whole.dirty, atol=2e-4)
    np.testing.assert_allclose(parts.psf, whole.psf, atol=2e-5)


@pytest.mark.parametrize("stage", PASSES)
def test_a_long_pass_shows_progress_and_gives_way_to_ctrl_c(dense, reductions, monkeypatch, stage):
    monkeypatch.setattr(pulse, "_QUIET", 0)
    stages = []

    def progress(now, _):
        stages.append(now)
        if now == stage:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        imaged(dense, progress=progress, selfcal=True)
    assert stages.count(stage) == 1
    assert stages[-1] == stage
