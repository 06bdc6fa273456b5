"""The thermal noise is measured, and a warning names what raises the image above it."""

import json
import re

import numpy as np
import pytest
from scipy import ndimage

from muffin_task import image
from muffin_task.options.imaging import Imaging
from muffin_task.runtime.share import Share
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.faults.thermal import unit_variances
from tests.commands import succeed
from tests.visibilities.sets import GRID, LIGHT, edit, fringe, get, write_set

CHANNELS = np.linspace(1e9, 1.007e9, 8)
NOISE = 0.02  # of each hand's real part
QUICK = {**GRID, "nchan": 1, "threads": 1}


def observed(path, types=(9, 12), channels=CHANNELS):
    write_set(path, [channels], types, NOISE)
    with edit(path) as main:
        main.putcol("TIME", 5e9 + np.arange(main.nrows()) // (main.nrows() // 6))
    return path


def change_data(path, change):
    with edit(path) as main:
        main.putcol("DATA", change(main.getcol("DATA")))


def variance_of(path):
    return unit_variances(Dataset([path], Imaging(**GRID, nchan=1)), Share(1))[0]


def pure_noise(data):
    return NOISE * (np.random.default_rng(2).normal(size=(*data.shape, 2)) @ [1, 1j])


@pytest.mark.parametrize("types", [(9, 12), (5, 6, 7, 8), (9,)])
def test_the_variance_is_found_beneath_a_bright_sky(tmp_path, types):
    channels = np.linspace(1e9, 1.0001e9, 8)
    assert variance_of(observed(tmp_path / "a.ms", types, channels)) == pytest.approx(
        NOISE**2, rel=0.1
    )


def test_one_channel_of_one_hand_has_only_its_times(tmp_path):
    path = observed(tmp_path / "a.ms", (9,), [1e9])
    change_data(path, lambda data: 5 + pure_noise(data))
    assert variance_of(path) == pytest.approx(NOISE**2, rel=0.2)


def test_copied_hands_and_smoothed_channels_do_not_pass_for_less_noise(tmp_path):
    path = observed(tmp_path / "a.ms")

    def smoothed(data):
        noise = ndimage.convolve1d(pure_noise(data), [1, 2, 1], axis=1, mode="wrap") / 6**0.5
        return noise[..., [0, 0]]

    change_data(path, smoothed)
    assert variance_of(path) == pytest.approx(2 * NOISE**2, rel=0.1)


@pytest.mark.parametrize("weighting", ["natural", "uniform"])
def test_good_data_are_at_the_thermal_noise_whatever_the_scale_of_weights(tmp_path, weighting):
    path = observed(tmp_path / "a.ms")
    with edit(path) as main:
        main.putcol("WEIGHT", 1e4 * main.getcol("WEIGHT"))
    result = image(path, weighting=weighting, **QUICK | {"nchan": 2})
    assert result.thermal_ratio == pytest.approx(1, abs=0.2)
    assert result.warnings == []


def gain_errors(path, data):
    rows, rng = len(data), np.random.default_rng(0)
    phases, steps = rng.normal(0, np.radians(20), (6, 50)), np.arange(rows) // (rows // 6)
    first, second = (phases[steps, get(path, name)] for name in ("ANTENNA1", "ANTENNA2"))
    return data * np.exp(1j * (first - second))[:, None, None]


def interference(path, data):
    rng = np.random.default_rng(0)
    return data + 20 * (rng.random(data.shape[:2]) < 0.005)[..., None]


def source_outside(path, data):
    waves = get(path, "UVW")[:, None] * CHANNELS[:, None] / LIGHT
    return data + 2 * fringe(waves, 150, -60)[..., None]


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        (gain_errors, "Errors of calibration of about"),
        (interference, "looks like interference"),
        (source_outside, "bright sources lie outside the image"),
    ],
)
def test_one_warning_names_the_fault(tmp_path, fault, named):
    path = observed(tmp_path / "a.ms")
    change_data(path, lambda data: fault(path, data))
    result = image(path, outlier_rejection=False, outside_sources=False, **QUICK)
    (warning,) = (text for text in result.warnings if "total flux" not in text)
    assert named in warning
    assert f"{result.thermal_ratio:.1f} times the thermal noise" in warning


def test_the_log_ends_with_the_figures_of_the_image(tmp_path):
    path = observed(tmp_path / "a.ms")
    grid = "--imsize", 48, "--cell", "20arcsec", "--nchan", 1
    log = succeed("image", path, *grid, "--out", tmp_path / "a").splitlines()
    summary = json.loads((tmp_path / "a.summary.json").read_text())
    assert log[-3].startswith(f"beam {summary['beams'][0]['major']:.3g} × ")
    figures = re.fullmatch(r"peak (\S+) Jy/beam, noise (\S+) Jy/beam .*range (\S+)", log[-2])
    peak, noise, ratio = (float(text.replace(",", "")) for text in figures.groups())
    assert peak == pytest.approx(1, rel=0.02)
    assert noise == pytest.approx(summary["noise"][0], rel=0.1)
    assert ratio == pytest.approx(peak / noise, rel=0.02)


@pytest.mark.parametrize(("width", "is_finer"), [("25MHz", True), ("90MHz", False)])
def test_bands_that_repeat_a_channel_are_named_and_are_no_interference(
    tmp_path, caplog, width, is_finer
):
    path = observed(tmp_path / "a.ms", channels=np.linspace(1e9, 1.5e9, 6))
    change_data(path, pure_noise)
    image(path, **GRID, start="965MHz", width=width, outframe="TOPO", nmajor=0)
    assert ("finer than the data's channels" in caplog.text) == is_finer
    assert "interference" not in caplog.text
