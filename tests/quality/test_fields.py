"""Measurement Sets of realistic fields, made and scored by tools that know nothing of us."""

import numpy as np
import pytest

from muffin_task import image
from tests.commands import succeed
from tests.scenarios import unpack

pytestmark = pytest.mark.quality


def imaged(fields, name, known=None, seed=2):
    result = image(f"{name}.ms", out="m", **fields.make(name, seed, known or fields.FIELDS))
    return result, fields.score(name, "m")


def test_a_radio_galaxy_with_a_bright_core(tools):
    result, score = imaged(tools[0], "jets")
    assert (score["rms"] < 1.65, score["worst"] < 20, result.warnings) == (True, True, [])
    succeed("deconvolve", "m.dirty.fits", "m.psf.fits", "--out", "alone")
    for figures in (score, tools[0].score("jets", "alone")):
        assert figures["model_snr"] > 26
        assert figures["diffuse_flux"] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("name", ["interference", "stray"])
def test_a_fault_is_mended_down_to_the_noise(tools, name):
    result, score = imaged(tools[0], name)
    assert (score["rms"] < 1.05 * 1.45, result.warnings) == (True, [])
    assert score["diffuse_flux"] == pytest.approx(1, abs=0.03)


def test_self_calibration_brings_a_radio_galaxy_to_the_noise(tools):
    result = image("raw.ms", out="m", selfcal=True, **tools[0].make("raw", 5))
    score = tools[0].score("raw", "m")
    assert (score["aligned_rms"] < 1.15 * 1.52, score["shift"] < 0.1) == (True, True)
    assert (score["diffuse_flux"], score["scale"]) == pytest.approx((1, 1), abs=0.01)
    assert result.warnings == []


def test_self_calibration_makes_no_sources_of_uncalibrated_data(shared_data, tmp_path):
    (path,) = unpack(shared_data / "observed", ["day2"], tmp_path)
    result = image(path, selfcal=True)
    assert len(result.antenna_gains) == 0
    assert result.outliers["antennas"] == ["7", "12"]


def test_a_line_has_its_flux_and_no_continuum(tools):
    result, score = imaged(tools[0], "line")
    assert score["diffuse_flux"] == pytest.approx(1, abs=0.05)
    assert score["false_continuum"] < 0.01
    assert score["model_snr"] > 9
    inside = result.diffuse > 0
    assert result.residual[inside].std() > 0.85 * result.residual[~inside].std()


@pytest.mark.parametrize(("gain_error", "seed"), [(0, 2), (0.01, 2), (0.01, 5)])
def test_a_deep_field_has_its_sources_and_no_others(tools, gain_error, seed):
    fields = tools[0]

    def small(rng):
        points = fields.scatter(rng, 192, np.r_[0.3, np.geomspace(2e-2, 3e-4, 20)])
        frequencies = np.linspace(0.9e9, 1.66e9, 16)
        options = {"steps": 12, "gain_error": gain_error, "points": points}
        return fields.Field("meerkat", -35, frequencies, 192, 1.5, 4, 7e-6, **options)

    result, score = imaged(fields, "small", {"small": small}, seed)
    truth, found = np.load("small.truth.npz")["points"], result.components
    apart = np.hypot(found.y[:, None] - truth[:, 0], found.x[:, None] - truth[:, 1])
    is_false = apart.min(axis=1) > 2
    # Errors of gain are real structure in the data around the brightest source, at their own level.
    is_artefact = (apart[:, 0] < 30) & (np.abs(found.flux.mean(axis=1)) < gain_error * 0.3)
    assert np.count_nonzero(is_false & ~is_artefact) <= 2
    assert np.abs(found.flux[is_false].mean(axis=1)).max(initial=0) < 0.01 * 0.3
    assert np.count_nonzero(apart.min(axis=0) < 1) >= (20 if gain_error else 21)
    assert bool(result.warnings) == bool(gain_error)
    assert gain_error or score["worst"] < 10


@pytest.mark.parametrize(
    ("name", "cell", "robust", "options", "limit"),
    [
        ("3C111_C", 0.0002, 0, {"nchan": 2}, 0.00093),
        ("FREQ78", 0.08, 0.5, {}, 25.63),
        ("3C273", 0.6, 0, {}, 0.00818),
        ("3C273", 0.6, 0, {"positivity": False}, 0.00818),
    ],
)
def test_hidden_visibilities_are_predicted(
    tools, shared_data, tmp_path, name, cell, robust, options, limit
):
    (whole,), holdout = unpack(shared_data / "observed", [name], tmp_path), tools[1]
    holdout.split(whole, "train.ms", 5)
    image("train.ms", out="m", imsize=256, cell=cell, robust=robust, **{"nchan": 1} | options)
    assert holdout.score(whole, "train.ms", "m")["held"] < limit


def test_a_line_is_parted_from_a_nucleus(tools):
    options = {"lines": True, "restfreq": "1420.406MHz", "outframe": "TOPO"}
    result = image("nucleus.ms", **tools[0].make("nucleus", 7), **options)
    lines = np.load("nucleus.truth.npz")["lines"]
    assert (result.diffuse - result.diffuse_continuum).sum() == pytest.approx(lines.sum(), rel=0.05)
    continuum = result.component_continuum[0]
    assert continuum.mean() == pytest.approx(0.02, rel=0.01)
    # The emission within the nucleus's beam fills the trough a little.
    assert 1 - result.components.flux[0, 24] / continuum[24] == pytest.approx(0.3, abs=0.04)
    assert result.warnings == []


def test_a_dish_brings_the_flux_of_a_cloud(tools):
    options = {**tools[0].make("cloud", 2), "single_dish": "cloud.dish.fits", "pb": "none"}
    result = image("cloud.ms", out="m", **options)
    score = tools[0].score("cloud", "m")
    assert score["diffuse_flux"] == pytest.approx(1, abs=0.02)
    assert (score["model_snr"] > 24, result.warnings) == (True, [])
