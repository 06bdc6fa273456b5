"""Calls that were written for tclean, as far as they work without CASA."""

import logging
import sys

import numpy as np
import pytest

from muffin_task import InputError, formats
from muffin_task.casa import muffin
from muffin_task.casa.description import Description
from muffin_task.casa.parameters import imaging_of, settings_of
from muffin_task.casa.taylor_terms import divided
from muffin_task.casa.tclean_calls import TcleanCall
from muffin_task.formats.casa_image.writer import write_like
from tests.visibilities.sets import GRID, SOURCES, fluxes, true_fluxes, write_set

QUICK = GRID | {"tuning": "none", "threads": 1}


def read(path):
    return formats.open_cube(path).read()


def translated(**given):
    defaults = Description().defaults
    return defaults | TcleanCall({"vis": "a.ms", **given}, defaults).ours()


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    return str(write_set(tmp_path_factory.mktemp("set") / "a.ms"))


@pytest.mark.parametrize(
    ("given", "niter", "specmode"),
    [
        ({}, 7, ""),
        ({"deconvolver": "msmfs", "gain": 0.2}, 7, ""),
        ({"deconvolver": "muffin", "specmode": "cube"}, 7, "cube"),
        ({"deconvolver": "hogbom"}, 1000, "mfs"),
        ({"interactive": False}, 1000, "mfs"),
        ({"nmajor": -1}, 1000, "mfs"),
        ({"specmode": "cube", "gain": 0.1, "noise": "1.0Jy"}, 1000, "cube"),
    ],
)
def test_whose_niter_it_is(given, niter, specmode):
    values = translated(niter=7, **given)
    settings = settings_of(values)
    assert (settings.niter, settings.noise, values["specmode"]) == (niter, None, specmode)
    assert imaging_of(translated(niter=0, **given)).nmajor == 0


def test_the_log_names_what_is_passed_over_and_what_differs(caplog):
    with caplog.at_level(logging.INFO, "muffin_task"):
        values = translated(specmode="mfs", start=3, cyclefactor=2.0, niter=50, weighting="briggs")
    for words in ("cyclefactor=2.0", "niter=50", "start=3", "robust=0.0 (tclean: 0.5)"):
        assert words in caplog.text
    assert not imaging_of(values).is_line_cube


def test_what_we_cannot_do_gets_one_error(ms, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "casatasks", None)
    beyond = {
        "gridder": "awproject",
        "phasecenter": "TRACKFIELD",
        "veltype": "optical",
        "vptable": "beams.tab",
        "stokes": "RRLL",
        "weighting": "radial",
        "cell": ["1arcsec", "2arcsec"],
        "perchanweightdensity": False,
    }
    for name, value in beyond.items():
        with pytest.raises(InputError, match=f"^{name}=.* needs tclean's major cycles"):
            muffin(tmp_path / "a", ms, specmode="cube", **{name: value})
    for options, message in [
        ({"outlierfile": "far.txt"}, "cannot read the outlierfile far.txt"),
        ({"normtype": "flatsky"}, "normtype must be"),
        ({"specmode": "line"}, "specmode must be one of"),
        ({"deconvolver": "mtmfs", "nterms": 4}, "needs as many bands"),
        ({"deconvolver": "mtmfs", "reffreq": "1m"}, "reffreq must be"),
        ({"pbcor": True}, "there is no primary beam"),
    ]:
        with pytest.raises(InputError, match=message):
            muffin(tmp_path / "a", ms, **QUICK, **options)
    assert not list(tmp_path.iterdir())


def test_taylor_terms_and_going_on_from_them(ms, tmp_path):
    name, call = tmp_path / "a", QUICK | {"deconvolver": "mtmfs", "nterms": 2, "reffreq": "1.1GHz"}
    muffin(name, [ms], field=["0"], niter=1, gridder="wproject", wprojplanes=-1, **call)
    for (x, y, _, index), (flux,) in zip(SOURCES, true_fluxes([1.1e9]), strict=True):
        assert read(f"{name}.image.tt0")[0, y, x] == pytest.approx(flux, rel=0.02)
        assert read(f"{name}.alpha")[0, y, x] == pytest.approx(index, abs=0.05)
    assert np.isnan(read(f"{name}.alpha")).mean() > 0.5
    bands = read(f"{name}.bands.model")
    muffin(name, ms, niter=0, **call)
    np.testing.assert_array_equal(read(f"{name}.bands.model"), bands)

    # A term that the user has changed counts, and not the cube beneath it.
    slope = tmp_path / "a.model.tt1"
    write_like(slope, slope.rename(tmp_path / "old"), [np.zeros((1, 48, 48))], "Jy/pixel")
    muffin(name, ms, niter=0, **call)
    flat = fluxes(read(f"{name}.bands.model"))
    np.testing.assert_allclose(flat, true_fluxes([1.1e9] * 3), rtol=0.02)


def test_a_continuum_and_a_line_cube_have_tcleans_planes(ms, tmp_path):
    muffin(tmp_path / "a", ms, specmode="mfs", niter=0, **QUICK)
    assert read(tmp_path / "a.image").shape == read(tmp_path / "a.psf").shape == (1, 48, 48)
    muffin(tmp_path / "b", ms, specmode="cubedata", nchan=2, niter=0, **QUICK)
    np.testing.assert_allclose(formats.open_cube(tmp_path / "b.image").frequencies, [1e9, 1.1e9])


def test_dividing_by_the_beam_undoes_a_product_of_series():
    sky, beam = [2.0, -1.4, 0.3], [0.5, -0.6, 0.2]
    np.testing.assert_allclose(divided(np.convolve(sky, beam)[:3], np.array(beam)), sky)
