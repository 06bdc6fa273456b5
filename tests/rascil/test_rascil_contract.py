"""The RASCIL adapter on xarray objects, and its hooks on a stand-in for RASCIL's modules."""

import pickle
import sys
import types

import numpy as np
import pytest
import xarray

from muffin_task import InputError, deconvolve
from muffin_task.rascil import deconvolve_cube, deconvolve_list, install, uninstall
from muffin_task.rascil.deconvolution import update_model
from tests.simulated import convolve, galaxy, observe, points, relative_frequencies, snr

QUICK = {"muffin_tuning": "none"}


class Image(xarray.Dataset):
    __slots__ = ()


def to_image(*planes, names=("I",)):
    pixels = np.stack(planes, axis=1)
    coordinates = {
        "frequency": 1e9 * relative_frequencies(len(pixels)).ravel(),
        "polarisation": list(names),
    }
    return Image(
        {"pixels": (("frequency", "polarisation", "y", "x"), pixels)},
        coordinates,
        {"ra": 1.5, "clean_beam": None},
    )


def pixels(images):
    return np.concatenate([image["pixels"].data for image in images])


@pytest.fixture(scope="module")
def data():
    return observe(galaxy(4, (40, 40)), 0.05)


def test_images_come_back_like_the_inputs_which_are_unchanged(data):
    dirty, psf = to_image(data.dirty), to_image(data.psf)
    before = dirty.copy(deep=True), psf.copy(deep=True)
    clean_keywords = {
        "niter": 5,
        "gain": 0.1,
        "scales": [0],
        "nmoment": 4,
        "psf_support": 8,
        "flat_sky": False,
    }
    model, residual = deconvolve_cube(dirty, psf, prefix="cip", **clean_keywords, **QUICK)
    for image in (model, residual):
        assert type(image) is Image
        assert image["pixels"].dtype == float
        assert image.attrs == dirty.attrs
        assert image.coords.to_dataset().identical(dirty.coords.to_dataset())
    assert dirty.identical(before[0])
    assert psf.identical(before[1])
    found = model["pixels"].data[:, 0]
    np.testing.assert_array_equal(found, deconvolve(*data[:2], tuning="none").model)
    np.testing.assert_allclose(
        residual["pixels"].data[:, 0], data.dirty - convolve(found, data.psf), atol=1e-4
    )


def test_lists_of_uneven_elements_with_a_flagged_channel(data):
    dirty, psf = to_image(data.dirty.copy()), to_image(data.psf.copy())
    dirty["pixels"].data[1] = psf["pixels"].data[1] = 0
    parts = [[image.isel(frequency=part) for part in ([0, 1, 2], [3])] for image in (dirty, psf)]
    models, residuals = deconvolve_list(*parts, **QUICK)
    assert [len(image["frequency"]) for image in models + residuals] == [3, 1, 3, 1]
    assert snr(pixels(models)[:, 0], data.sky, 1.5) > 25
    assert np.isfinite(pixels(residuals)).all()


@pytest.mark.parametrize("names", [("I", "Q", "U", "V"), ("XX", "XY", "YX", "YY")])
def test_polarisations_share_the_first_psf_and_may_be_negative(data, names):
    blank = np.zeros_like(data.psf)
    dirty = to_image(data.dirty, -0.5 * data.dirty, 0 * data.dirty, data.dirty, names=names)
    model = deconvolve_cube(dirty, to_image(data.psf, blank, blank, blank, names=names), **QUICK)[
        0
    ]["pixels"].data
    for plane, factor in ((0, 1), (1, -0.5), (3, 1)):
        assert snr(model[:, plane], factor * data.sky, 1.5) > 20
    assert not model[:, 2].any()


def test_masks_windows_and_sensitivity_confine_the_model(data):
    dirty, psf, left = to_image(data.dirty), to_image(data.psf), np.indices(data.sky.shape)[2] < 20
    quarter = np.zeros_like(left)
    quarter[:, 11:30, 11:30] = True
    for keywords, allowed in [
        ({"mask": to_image(1.0 * left)}, left),
        ({"msk": to_image(1.0 * left[:1])}, left),
        ({"muffin_mask": left[0]}, left),
        ({"sensitivity": to_image(0.5 * left)}, left),
        ({"window_shape": "quarter"}, quarter),
        ({"window_shape": "no_edge", "window_edge": 10}, quarter),
    ]:
        model = deconvolve_cube(dirty, psf, **keywords, **QUICK)[0]["pixels"].data[:, 0]
        assert model[allowed].sum() > 0.5 * data.sky[allowed].sum()
        assert not model[~allowed].any()
    for keywords in ({"niter": 0}, {"threshold": 1e3}, {"mask": to_image(0.0 * left)}):
        model, residual = deconvolve_cube(dirty, psf, **keywords)
        assert not model["pixels"].data.any()
        np.testing.assert_allclose(residual["pixels"].data, dirty["pixels"].data, rtol=1e-6)


def test_the_prior_acts_on_the_whole_model():
    data = observe(points(3, (40, 40), count=3, decades=1), 1e-3)
    overshot = 1.5 * data.sky
    residual = data.dirty - convolve(overshot, data.psf)
    (model,) = update_model(
        [to_image(residual)], [to_image(data.psf)], [to_image(overshot)], None, "", **QUICK
    )
    assert snr(model["pixels"].data[:, 0], data.sky, 1) > 35


def test_a_model_carries_its_findings_to_the_next_cycle_and_to_no_other(data, caplog):
    def cycle(model):
        residual = data.dirty - convolve(model["pixels"].data[:, 0], data.psf)
        with caplog.at_level("INFO", "muffin_task"):
            caplog.clear()
            (new,) = update_model(
                [to_image(residual)], [to_image(data.psf)], [model], None, "", **tuned
            )
        return new, "tuned to" in caplog.text

    tuned = {"muffin_tuning": "paper", "muffin_niter": 60}
    first, has_tuned = cycle(to_image(0 * data.sky))
    assert has_tuned
    # As between Dask's workers.
    second, has_tuned = cycle(pickle.loads(pickle.dumps(first)))
    assert not has_tuned
    assert snr(second["pixels"].data[:, 0], data.sky, 1.5) > 25
    damaged = first.copy(deep=True).assign_attrs(muffin_findings=first.muffin_findings[:99])
    first["pixels"].data[0, 0, 20, 20] += 0.01
    assert cycle(damaged)[1]
    assert cycle(first)[1]


def test_a_cycle_solves_again_only_if_the_hosts_residual_is_a_surprise(data, caplog):
    def cycle(model, dirty):
        residual = to_image(dirty - convolve(model["pixels"].data[:, 0], data.psf))
        with caplog.at_level("INFO", "muffin_task"):
            caplog.clear()
            (new,) = update_model([residual], [to_image(data.psf)], [model], None, "", **QUICK)
        return new, "the solver settled" in caplog.text

    first, _ = cycle(to_image(0 * data.sky), data.dirty)
    second, has_solved = cycle(first, data.dirty)
    assert not has_solved
    np.testing.assert_allclose(pixels([second]), pixels([first]), atol=1e-6)
    gains = np.array([1, 1, 1.02, 1])[:, None, None]
    third, has_solved = cycle(second, gains * data.dirty)
    assert has_solved
    assert pixels([third])[2].sum() / pixels([first])[2].sum() == pytest.approx(1.02, abs=0.01)


@pytest.mark.parametrize(
    ("prefix", "keywords", "is_last"),
    [
        ("cip cycle 0", {}, False),
        ("ical cycle 2", {"nmajor": 3}, False),
        ("ical cycle 3", {"nmajor": 3}, True),
        ("cip cycle 0", {"nmajor": 1}, True),
        ("my cycle 0", {}, True),
    ],
)
def test_only_a_pipelines_last_cycle_warns(data, caplog, prefix, keywords, is_last):
    absorbed = data.dirty - 10 * data.psf[:, 15:55, 8:48]
    images = ([to_image(cube)] for cube in (absorbed, data.psf, 0 * data.sky))
    update_model(*images, None, prefix, **keywords, **QUICK, muffin_components="none")
    assert ("negative emission" in caplog.text) == is_last


def test_mistakes_are_named(data):
    dirty, psf = to_image(data.dirty), to_image(data.psf)
    for arguments, keywords, message in [
        ((dirty, psf), {"muffin_gama": 1}, "no option muffin_gama; did you mean muffin_gamma"),
        ((dirty, psf), {"muffin_mu": -1}, "mu must be"),
        ((dirty, psf), {"window_shape": "half"}, "window_shape must be"),
        ((data.dirty, psf), {}, "must be RASCIL Images"),
    ]:
        with pytest.raises(InputError, match=message):
            deconvolve_cube(*arguments, **keywords)


@pytest.fixture
def library(monkeypatch):
    """A module in the place of ska_sdp_func_python's, and no RASCIL beside it."""
    from muffin_task.rascil import hooks

    module = types.ModuleType("ska_sdp_func_python.image.deconvolution")
    module.deconvolve_cube = lambda dirty, psf, sensitivity=None, prefix="", **kwargs: kwargs
    module.deconvolve_list = (
        lambda dirty_list, psf_list, sensitivity_list=None, prefix="", **kwargs: kwargs
    )
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setattr(hooks, "_is_installed", lambda name: name == "ska_sdp_func_python")
    yield module
    uninstall()


def test_hooks_are_repeatable_reversible_and_picklable(library, data, monkeypatch):
    original = library.deconvolve_cube
    user = types.ModuleType("user")
    user.earlier_import = original
    monkeypatch.setitem(sys.modules, "user", user)
    install(**QUICK)
    with install(muffin_threshold=1e3):
        assert not user.earlier_import(
            to_image(data.dirty), to_image(data.psf), algorithm="muffin"
        )[0]["pixels"].any()
    hook = pickle.loads(pickle.dumps(user.earlier_import))
    assert hook(None, None, algorithm="hogbom", gain=1) == {"algorithm": "hogbom", "gain": 1}
    uninstall()
    assert library.deconvolve_cube is user.earlier_import is original
    # As on a Dask worker, where nothing is installed.
    assert hook(None, None) == {}
    assert hook(to_image(data.dirty), to_image(data.psf), algorithm="muffin")[0]["pixels"].any()


def test_an_unknown_rascil_is_refused_and_left_alone(library):
    original = library.deconvolve_cube
    library.deconvolve_list = lambda images, **kwargs: None
    with pytest.raises(
        InputError, match=r"unknown to muffin_task: deconvolve_list takes \(images, kwargs\)"
    ):
        install()
    assert library.deconvolve_cube is original
