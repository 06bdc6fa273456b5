"""Spectra that change within a band, against the direct Fourier sum."""

import sys
from contextlib import closing

import numpy as np
import pytest
from numpy.testing import assert_allclose

from muffin_task.formats.measurement_set.model_column import ModelColumn
from muffin_task.options.imaging import Imaging
from muffin_task.runtime.launch import launch
from muffin_task.runtime.ranks import ALONE
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.sky.components import Components
from muffin_task.sky.model import SkyModel
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.fourier.gridding import Gridder
from muffin_task.visibilities.fourier.slopes import band_slopes
from muffin_task.visibilities.holding.spool import Spool
from muffin_task.visibilities.imager import Imager
from muffin_task.visibilities.prediction import save_model
from muffin_task.visibilities.samples import Samples
from tests.visibilities.sets import GRID, LIGHT, SOURCES, edit, fringe, true_fluxes, write_set

CHANNELS = np.linspace(1e9, 1.38e9, 20)


def slopes_of(spectrum, frequencies, live=None):
    cube = np.array(spectrum, float)[:, None, None]
    live = np.arange(len(cube)) if live is None else np.array(live)
    return band_slopes(cube, np.array(frequencies), live, Share(len(cube)))[:, 0, 0]


@pytest.mark.parametrize("flux", [2, -2])
def test_a_power_law_has_its_own_slope_across_gaps(flux):
    frequencies = np.array([1, 1.1, 1.5, 1.6, 4])
    spectrum = flux * frequencies**-0.8 * [1, 1, 99, 1, 1]
    expected = -0.8 * spectrum * [1, 1, 0, 1, 1]
    assert_allclose(slopes_of(spectrum, frequencies, [0, 1, 3, 4]), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("spectrum", "step"),
    [
        ([1, 1, 1.2, 1, 1], 0.1),
        ([0, 0, 1, 0, 0], 0.1),
        ([1, -2, 3, -4, 5], 0.1),
        ([1, 2, 3, 4, 5], 1e-4),
        ([3], 0.1),
    ],
)
def test_lines_and_changes_of_sign_have_none(spectrum, step):
    assert not slopes_of(spectrum, 1 + step * np.arange(len(spectrum))).any()


def true_model(channels, bands):
    model = np.zeros((bands, 48, 48))
    for (x, y, *_), spectrum in zip(SOURCES, true_fluxes(channels), strict=True):
        model[:, y, x] = spectrum.reshape(bands, -1).mean(axis=1)
    return model


class Predict:
    """Gives the residual of a model, which it also saves."""

    def __init__(self, path, model, diffuse=None, save=True, noise=0.0):
        self.path, self.cubes, self.save, self.noise = path, [model, diffuse], save, noise

    def __call__(self, progress=None, ranks=ALONE):
        imaging = Imaging(**GRID, nchan=len(self.cubes[0]), weighting="natural")
        dataset, share = Dataset([self.path], imaging), Share(imaging.nchan, ranks)
        own = [None if cube is None else cube[share.slice] for cube in self.cubes]
        sky = SkyModel.of_pixels(own[0], share.bands)
        if own[1] is not None:
            sky = SkyModel(own[1], Components.at([[0, 0]], np.zeros((share.bands, 1))), own[0])
        noise = np.full(len(share.own), self.noise)
        with Team(1) as team, closing(Spool(1e9, None)) as spool:
            imager = Imager(
                dataset,
                Samples(dataset, imaging, "I", share, spool, team),
                np.dtype(float),
                share,
                team,
            )
            if self.save:
                columns = [ModelColumn(ms) for ms in dataset.sets]
                save_model(dataset, columns, {"I": imager.sources(sky, False, noise)}, share, team)
            return share.collect(imager.residual(sky, noise))


def misfit(path):
    """Of the saved model, in the unflagged samples."""
    with edit(path) as main:
        used = (main.getcol("ANTENNA1") != main.getcol("ANTENNA2"))[:, None, None]
        difference = main.getcol("DATA") - main.getcol("MODEL_DATA")
        return np.abs(difference[used & ~main.getcol("FLAG")]).max()


@pytest.fixture
def flagged_set(tmp_path):
    """Of five bands, the third is flagged, and half of the second."""
    path = write_set(tmp_path / "a.ms", [CHANNELS[:10], CHANNELS[:9:-1]], noise=0)
    with edit(path) as main:
        flags = main.getcol("FLAG")
        flags[: len(flags) // 2, 6:] = flags[len(flags) // 2 :, 8:] = True
        main.putcol("FLAG", flags)
    return path


def unflagged_model():
    model = true_model(CHANNELS, 5)
    model[1] = true_model(CHANNELS[4:6], 1)[0]
    return model


def test_band_means_predict_every_channel(flagged_set):
    model = unflagged_model()
    model[2] = 0
    # Flat bands would leave 0.01 in the image and 0.03 in the samples. The rest is curvature.
    assert np.abs(Predict(flagged_set, model)()).max() < 1e-4
    assert misfit(flagged_set) < 4e-4


def test_a_negative_lobe_of_a_component_keeps_its_index_on_diffuse_emission(tmp_path):
    path, model = write_set(tmp_path / "a.ms", [CHANNELS], noise=0), true_model(CHANNELS, 5)
    (x, y, *_), lobe = SOURCES[0], -0.8 * (CHANNELS / 1e9) ** 0.5
    with edit(path) as main:
        waves = main.getcol("UVW")[:, None] * CHANNELS[:, None] / LIGHT
        main.putcol("DATA", main.getcol("DATA") + (lobe * fringe(waves, x, y))[..., None])
    diffuse = model.copy()
    model[:, y, x] += lobe.reshape(5, -1).mean(axis=1)
    Predict(path, model, diffuse)()
    assert misfit(path) < 5e-4


@pytest.mark.parametrize(("bands", "noise", "each"), [(20, 0, 1), (5, 1, 1), (5, 0.001, 2)])
def test_a_slope_is_gridded_only_where_it_can_show(tmp_path, monkeypatch, bands, noise, each):
    path, calls, predict = (
        write_set(tmp_path / "a.ms", [CHANNELS]),
        [],
        Gridder.predict,
    )
    monkeypatch.setattr(Gridder, "predict", lambda *given: calls.append(1) or predict(*given))
    Predict(path, true_model(CHANNELS, bands), save=False, noise=noise)()
    assert len(calls) == each * bands


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 5])
def test_ranks_hand_each_other_their_bands(flagged_set, monkeypatch, ranks):
    pytest.importorskip("mpi4py")
    monkeypatch.setenv("PYTHONPATH", ":".join(sys.path))
    model = unflagged_model()
    job = Predict(flagged_set, model, model * (np.arange(48) < 20))
    residual = launch(job, ranks, None)
    assert misfit(flagged_set) < 4e-4
    assert_allclose(residual, job(), atol=1e-12)
