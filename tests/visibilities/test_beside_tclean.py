"""Channels, weights and primary beams against those of the real tclean."""

import numpy as np
import pytest

from muffin_task import formats, image
from muffin_task.sky import fit_beams
from tests.casa.test_casa_itself import casa_log  # noqa: F401
from tests.scenarios import unpack
from tests.visibilities.sets import edit, get

pytestmark = pytest.mark.casa


@pytest.fixture
def ms(shared_data, tmp_path):
    return unpack(shared_data / "imagers/ms", ["sim"], tmp_path)[0]


def both(ms, kind, cell="3arcsec", ours=None, **options):
    from casatasks import tclean

    name, grid = str(ms.with_suffix(".t")), {"imsize": 64, "cell": cell}
    options = {"weighting": "natural"} | options
    tclean(
        str(ms),
        imagename=name,
        specmode="cube",
        niter=0,
        restoration=False,
        pblimit=-0.01,
        **grid,
        **options,
    )
    options = {"outframe": "lsrk", "taper": options.pop("uvtaper", None), **options, **(ours or {})}
    return image(ms, nmajor=0, **grid, **options), formats.open_cube(f"{name}.{kind}")


@pytest.mark.parametrize(
    ("step", "options"),
    [
        (2e3, {}),
        (2e3, {"outframe": "BARY", "start": 1, "width": 2, "nchan": 3}),
        (2e3, {"outframe": "TOPO"}),
        (2e3, {"restfreq": "1.4204GHz", "start": "98.5km/s", "width": "0.6km/s"}),
        (2e3, {"restfreq": "1.4204GHz", "width": "0.6km/s"}),
        (-2e3, {"start": 1, "width": 2, "nchan": 3}),
        (-2e3, {"spw": "1", "start": 1, "nchan": 3}),
    ],
)
def test_channels(ms, step, options):
    """Over these six hours the line drifts by more than a channel."""
    with edit(ms / "SPECTRAL_WINDOW") as windows, edit(ms) as main:
        windows.putcol("CHAN_FREQ", 1.42e9 + step * np.arange(8.0).reshape(2, 4))
        windows.putcol("CHAN_WIDTH", np.full((2, 4), step))
        line = np.exp(-0.5 * (np.arange(4) + 4 * get(ms, "DATA_DESC_ID")[:, None] - 3.6) ** 2)
        for column in {"DATA", "CORRECTED_DATA"} & set(main.colnames()):
            main.putcol(column, np.dstack([line, line]) + 0j)
    ours, theirs = both(ms, "residual", **options)
    width = np.ptp(theirs.frequencies[:2])
    assert ours.frequencies == pytest.approx(theirs.frequencies, abs=0.01 * width)
    spectra = (np.nan_to_num(cube[:, 32, 32]) for cube in (ours.dirty, theirs.read()))
    first, second = (np.average(ours.frequencies, weights=spectrum) for spectrum in spectra)
    assert first == pytest.approx(second, abs=0.1 * width)


@pytest.mark.parametrize(
    "options",
    [
        {"uvtaper": ["5klambda"]},
        {"uvtaper": ["30arcsec", "10arcsec", "30deg"]},
        {"weighting": "briggsbwtaper", "robust": 0.0},
    ],
)
def test_weights(ms, options):
    ours, theirs = both(ms, "psf", **options)
    cubes = ours.psf[2:3], theirs.read()[2:3]
    first, second = (fit_beams(cube, theirs.pixel_matrix)[0].covariance(None) for cube in cubes)
    np.testing.assert_allclose(first, second, atol=0.01 * second.max())


@pytest.mark.parametrize(("telescope", "tolerance"), [("VLA", 0.02), ("EVLA", 0.005)])
def test_primary_beams(ms, telescope, tolerance):
    with edit(ms / "OBSERVATION") as observations:
        observations.putcell("TELESCOPE_NAME", 0, telescope)
    with edit(ms) as main:
        main.putcol("UVW", main.getcol("UVW") / 20)
    ours, theirs = both(ms, "pb", "40arcsec", {"pb": "auto"})
    gains = theirs.read()
    assert np.abs(ours.pb - gains)[gains > 0.1].max() < tolerance


def test_uvsub_subtracts_our_model_and_not_an_old_virtual_one(ms):
    from casatasks import tclean, uvsub

    grid = {"imsize": 128, "cell": "3arcsec"}
    tclean(str(ms), imagename=str(ms.with_suffix(".t")), niter=2, savemodel="virtual", **grid)
    image(ms, deconvolver="msmfs", nmajor=1, save_model=True, data_column="DATA", **grid)
    uvsub(str(ms))
    expected = get(ms, "DATA") - get(ms, "MODEL_DATA")
    np.testing.assert_allclose(get(ms, "CORRECTED_DATA"), expected, atol=1e-5)
    assert np.abs(expected).mean() < 0.2 * np.abs(get(ms, "DATA")).mean()
