"""A single dish's map, deconvolved with the array's data."""

import numpy as np
import pytest
from astropy.io import fits

from muffin_task import InputError, formats, image
from muffin_task.casa import muffin
from tests.commands import fail, succeed
from tests.line_sets import CHANNELS, profile, write_dish, write_sky
from tests.visibilities import test_pointings as pointings
from tests.visibilities.sets import GRID, baselines

BANDS = np.linspace(1.0e9, 1.15e9, 4)
CLOUD = [(24, 23, 6.0, np.full(4, 8.0)), (27, 26, 2.0, np.full(4, 1.0))]
FLUX = 9.0
OPTIONS = {**GRID, "nchan": 4, "tuning": "none", "pb": "none"}


def without_short_baselines():
    first, second, uvw = baselines()
    is_long = np.hypot(uvw[:, 0], uvw[:, 1]) > 170
    return first[is_long], second[is_long], uvw[is_long]


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    path = tmp_path_factory.mktemp("cloud") / "a.ms"
    return write_sky(path, CLOUD, BANDS, noise=0.05, layout=without_short_baselines())


@pytest.fixture(scope="module")
def alone(ms):
    return image(ms, **OPTIONS, out=ms.parent / "alone")


def flux(model):
    return model.sum(axis=(-2, -1))


def test_the_array_alone_misses_the_flux(alone):
    assert flux(alone.model).max() < 0.7 * FLUX


@pytest.mark.parametrize(
    ("channels", "options"),
    [
        (BANDS, {}),
        (BANDS, {"unit": "K", "is_galactic": True}),
        (np.linspace(1.17e9, 0.98e9, 20), {"unit": "K"}),
    ],
)
def test_a_map_of_any_frame_unit_and_channels_brings_it(ms, tmp_path, channels, options):
    blobs = [(*shape, np.full(len(channels), fluxes[0])) for *shape, fluxes in CLOUD]
    dish = write_dish(tmp_path / "dish.fits", blobs, channels, **options)
    result = image(ms, **OPTIONS, single_dish=dish)
    assert flux(result.model) == pytest.approx(FLUX, rel=0.02)
    assert result.warnings == []


def test_cubes_take_a_map_too(alone, ms, tmp_path):
    cubes = ms.parent / "alone.dirty.fits", ms.parent / "alone.psf.fits"
    dish = write_dish(tmp_path / "dish.fits", CLOUD, BANDS)
    succeed("deconvolve", *cubes, "--single-dish", dish, "--out", tmp_path / "a")
    assert flux(fits.getdata(tmp_path / "a.model.fits")) == pytest.approx(FLUX, rel=0.02)


@pytest.mark.parametrize("noise", [0.05, 0.049])
def test_a_line_gets_its_flux_in_each_channel(tmp_path, noise):
    """The first cycle takes some of it for a continuum, and cancels that with absorption."""
    line = [(*shape, fluxes[0] * profile(20)) for *shape, fluxes in CLOUD]
    ms = write_sky(tmp_path / "a.ms", line, noise=noise, layout=without_short_baselines())
    dish = write_dish(tmp_path / "dish.fits", line, CHANNELS, "K")
    options = {**OPTIONS, "nchan": 20, "restfreq": "1420.406MHz"}
    result = image(ms, **options, single_dish=dish, lines=True)
    assert flux(result.line) == pytest.approx(FLUX * profile(20), abs=0.03 * FLUX)


def test_a_mosaic_takes_a_map_of_the_true_sky(tmp_path):
    ms = pointings.observe(tmp_path / "a.ms", [0, -12, 12])
    channels = pointings.CHANNELS
    blobs = [(x, y, 0, s * (channels / 1e9) ** index) for x, y, s, index in pointings.SOURCES]
    dish = write_dish(tmp_path / "dish.fits", blobs, channels)
    result = image(ms, **GRID, nchan=4, tuning="none", single_dish=dish)
    pointings.assert_true_sky(result.components, result.frequencies)
    assert result.single_dish["flux_ratio"] == pytest.approx(1, abs=0.03)


@pytest.mark.mpi
def test_ranks_give_the_same_model(ms, tmp_path):
    pytest.importorskip("mpi4py")
    options = {**OPTIONS, "single_dish": write_dish(tmp_path / "dish.fits", CLOUD, BANDS)}
    alone, shared = (image(ms, **options, threads=1, ranks=n) for n in (1, 3))
    np.testing.assert_allclose(shared.model, alone.model, atol=1e-3 * alone.model.max())


def test_the_casa_task_takes_a_map(ms, tmp_path):
    dish, name = write_dish(tmp_path / "dish.fits", CLOUD, BANDS), str(tmp_path / "task")
    muffin(name, vis=str(ms), **GRID, nchan=4, tuning="none", single_dish=str(dish))
    assert flux(formats.open_cube(f"{name}.model").read()) == pytest.approx(FLUX, rel=0.03)


def test_flux_scales_that_differ_are_reported(tmp_path):
    ms = write_sky(tmp_path / "a.ms", CLOUD, BANDS, noise=0.05)
    brighter = [(*shape, 1.3 * fluxes) for *shape, fluxes in CLOUD]
    result = image(ms, **OPTIONS, single_dish=write_dish(tmp_path / "d.fits", brighter, BANDS))
    assert result.single_dish["flux_ratio"] == pytest.approx(1.3, abs=0.05)
    assert any("of the array's flux" in warning for warning in result.warnings)


def test_the_weight_can_be_overridden(ms, tmp_path):
    options = {**OPTIONS, "single_dish": write_dish(tmp_path / "dish.fits", CLOUD, BANDS)}
    plain, light = (image(ms, **options, single_dish_weight=w) for w in (None, 0.25))
    assert light.single_dish["weight"] == pytest.approx(plain.single_dish["weight"] / 4, rel=0.1)


@pytest.mark.parametrize(
    ("channels", "options", "cause"),
    [
        (BANDS, {"shift": 2.0}, "covers 0% of the image"),
        (BANDS + 1e9, {}, "covers none of the bands"),
        (BANDS, {"unit": "counts"}, "counts"),
    ],
)
def test_a_map_that_does_not_suit_is_refused(ms, tmp_path, channels, options, cause):
    dish = write_dish(tmp_path / "dish.fits", CLOUD, channels, **options)
    with pytest.raises(InputError, match=cause):
        image(ms, **OPTIONS, single_dish=dish)


def test_a_map_needs_its_beam(alone, ms, tmp_path):
    dish = write_dish(tmp_path / "dish.fits", CLOUD, BANDS)
    for card in ("BMAJ", "BMIN"):
        fits.delval(dish, card)
    cubes = ms.parent / "alone.dirty.fits", ms.parent / "alone.psf.fits"
    assert "beam" in fail("deconvolve", *cubes, "--single-dish", dish, "--out", tmp_path / "a")
    assert not list(tmp_path.glob("a.*"))
