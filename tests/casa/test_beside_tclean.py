"""The same call to tclean and to the task."""

import inspect
import json
import shutil

import numpy as np
import pytest
from astropy.table import Table

from muffin_task import formats
from muffin_task.casa import muffin
from muffin_task.casa.tclean_calls import TCLEAN_DEFAULTS
from tests.casa.test_casa_itself import casa_log, inspect_image  # noqa: F401
from tests.scenarios import unpack
from tests.visibilities.sets import get

pytestmark = pytest.mark.casa

SIM = {"vis": "sim.ms", "imsize": 128, "cell": "3arcsec", "weighting": "natural", "nmajor": -1}
DEEP = {"niter": 2000, "scales": [0, 3, 10], "threshold": 0.004, "interactive": False}
CUBE = {"specmode": "cube", "interpolation": "nearest", "nchan": 2}
DIRTY = SIM | CUBE | {"imsize": 64, "niter": 0}
QUICK = {"tuning": "none", "threads": 1}
POINTS = (slice(None), [75, 90, 29], [84, 37, 52])


@pytest.fixture(autouse=True)
def sets(shared_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack(shared_data / "imagers/ms", ["sim"], tmp_path)


def run_both(call, **ours):
    from casatasks import tclean

    tclean(imagename="theirs", **call)
    return muffin(imagename="ours", **call | QUICK | ours)


def both(kind):
    return [inspect_image(f"{name}.{kind}")[0] for name in ("ours", "theirs")]


def assert_agree(places, image="image", residual="residual"):
    ours, theirs = both(image)
    np.testing.assert_allclose(ours[places], theirs[places], rtol=0.02)
    ours, theirs = map(np.nanstd, both(residual))
    assert ours < 1.05 * theirs


def test_every_parameter_of_tclean_is_taken():
    from casatasks import tclean

    theirs = {n: p.default for n, p in inspect.signature(tclean.__call__).parameters.items()}
    ours = inspect.signature(muffin).parameters
    assert len(theirs) >= 92
    assert theirs.keys() <= ours.keys()
    assert all(theirs[name] == value for name, value in TCLEAN_DEFAULTS.items() if name != "cell")
    muffin(**theirs | {"vis": "sim.ms", "imagename": "ours", "cell": "3arcsec"})
    assert inspect_image("ours.image")[0].shape == (1, 100, 100)


def test_a_continuum():
    run_both(SIM | DEEP | {"deconvolver": "mtmfs", "nterms": 3})
    assert_agree(POINTS, "image.tt0", "residual.tt0")
    ours, theirs = both("alpha")
    np.testing.assert_allclose(ours[POINTS], theirs[POINTS], atol=0.05)


def test_w_projection_of_a_cube():
    call = {"deconvolver": "multiscale", "gridder": "wproject", "wprojplanes": 8, "start": 1}
    run_both(SIM | DEEP | CUBE | call)
    assert_agree(POINTS)


def test_a_mosaic(shared_data, tmp_path):
    unpack(shared_data / "pointings", ["mosaic"], tmp_path)
    call = {"vis": ["mosaic.ms"], "field": ["0~6"], "imsize": 192, "phasecenter": 0}
    call |= {"gridder": "mosaic", "weighting": "natural", "pbcor": True, "cell": "0.9arcsec"}
    call |= CUBE | {"niter": 2000, "threshold": "0.5mJy"}
    run_both(call, parallel=True, ranks=2)
    sources = json.loads((shared_data / "pointings/truth.json").read_text())["mosaic"]["sources"]
    y, x = np.rint([(s["y"], s["x"]) for s in sources[:4]]).astype(int).T
    assert_agree((slice(None), y, x), "image.pbcor")
    blank, theirs = map(np.isnan, both("image"))
    assert np.sum(blank ^ theirs) < 0.03 * theirs.sum()
    muffin(imagename="ours", majorcycle="tclean", restart=False, **call | QUICK | {"nmajor": 2})
    assert_agree((slice(None), y, x), "image.pbcor")


@pytest.mark.parametrize(
    "call",
    [
        {"restfreq": "1.42GHz", "start": "-60000km/s", "width": "30000km/s", "outframe": "BARY"},
        {"restfreq": "1.42GHz", "outframe": "LSRK", "spw": "1", "uvtaper": ["20arcsec"]},
        {"restfreq": "1.42GHz", "veltype": "optical", "start": 1},
        {"antenna": "!3", "uvrange": "<1500m", "selectdata": False},
        {"weighting": "briggsbwtaper", "robust": 0.5, "phasecenter": "J2000 10h00m01 35d00m10"},
        {"weighting": "radial", "stokes": "RR", "cell": ["3arcsec", "4arcsec"]},
    ],
)
def test_casa_shows_tcleans_velocities_and_dirty_cube(call):
    import casatools

    def velocities(name):
        tool = casatools.image()
        tool.open(name)
        listed = [tool.toworld([0, 0, 0, n], "m")["measure"]["spectral"] for n in range(2)]
        tool.done()
        return listed[0]["frequency"]["refer"], [m["radiovelocity"]["m0"]["value"] for m in listed]

    run_both(DIRTY | call)
    (frame, ours), (their_frame, theirs) = map(velocities, ("ours.image", "theirs.image"))
    assert frame == their_frame
    np.testing.assert_allclose(ours, theirs, atol=50)  # m/s
    if "width" not in call:  # there we share channels between bands, and tclean takes the nearest
        ours, theirs = both("residual")
        np.testing.assert_allclose(ours, theirs, atol=0.03 * theirs.max())


@pytest.mark.parametrize("way", ["builtin", "tclean", "images"])
def test_polarisation(shared_data, tmp_path, way):
    from casatasks import tclean

    (ms,) = unpack(shared_data / "pointings", ["polarised_circular"], tmp_path)
    call = SIM | CUBE | {"vis": str(ms), "stokes": "IQUV", "specmode": "cubedata"}
    if way == "images":
        tclean(imagename="ours", niter=0, **call)
        muffin("ours", specmode="mfs", **QUICK)
        assert formats.open_cube("ours.image").shape[0] == 1
    else:
        muffin("ours", majorcycle=way, savemodel="modelcolumn", **call | QUICK | {"nmajor": 1})
        data, model = (get(ms, column)[:, :2] for column in ("DATA", "MODEL_DATA"))
        assert np.all(np.std(data - model, axis=(0, 1)) < 0.15 * np.std(data, axis=(0, 1)))
    table = Table.read("ours.components.ecsv")
    places = {name: set(np.round(table[table["stokes"] == name]["x"], 3)) for name in "IQUV"}
    assert set() < places["Q"] | places["U"] | places["V"] <= places["I"]


@pytest.mark.parametrize("call", [{"deconvolver": "hogbom"}, {"deconvolver": "mtmfs", "nterms": 2}])
def test_a_continuum_goes_on_from_tcleans(call):
    from casatasks import tclean

    call, suffix = SIM | call, ".tt0" * ("nterms" in call)
    tclean(imagename="ours", niter=100, **call)
    shutil.copytree(f"ours.residual{suffix}", f"theirs.residual{suffix}")
    muffin(imagename="ours", niter=0, **call)
    ours, theirs = both(f"residual{suffix}")
    np.testing.assert_allclose(ours, theirs, atol=0.03 * theirs.max())
    tclean(imagename="ours", niter=20, calcpsf=False, **call)
    assert np.std(both(f"residual{suffix}")[0]) < np.std(theirs)
