import pickle
from dataclasses import astuple, replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import Angle

from muffin_task import InputError, Settings
from muffin_task.casa.description import Description
from muffin_task.casa.parameters import imaging_of, outputs_of, settings_of
from muffin_task.options.imaging import Imaging
from muffin_task.options.outputs import OutputOptions
from muffin_task.sky import parse_beam


def beam(text):
    return astuple(parse_beam(text, np.diag([-2.0, 2.0]), (64, 64)))


@pytest.mark.parametrize(
    "cell",
    [
        '1.5"', "1.5''", "1.5″", "1.5”", "0.025'", "0.025′", "1.5 Arcsec", "1.5asec", "1500mas",
        "1.5 arcseconds", "1.5e6µas", "1.5e6μas", "4.16666667e-4°", "['1.5arcsec', '0.025arcmin']",
        1.5, 0.025 * u.arcmin, Angle("1.5s"), [1.5, 1.5] * u.arcsec, {"value": 1.5, "unit": "asec"},
    ],
    ids=repr,
)  # fmt: skip
def test_angles(cell):
    assert Imaging(cell=cell).cell == pytest.approx(1.5)


@pytest.mark.parametrize(
    "size", ["48x32", "48 X 32", "48×32", "[48,32]", "(48, 32)", "48 32", "[48 32]", [48, 32]]
)
def test_sizes(size):
    assert Imaging(imsize=size).shape == (32, 48)


@pytest.mark.parametrize(
    "flux",
    [
        "2mJy",
        "2 MJY/BEAM",
        "2000µJy",
        "2000 μJy / beam",
        "2e6nJy",
        "2 mJy beam-1",
        "0.002",
        2 * u.mJy / u.beam,
    ],
    ids=repr,
)
def test_fluxes(flux):
    settings = Settings(threshold=flux, noise=[flux, flux])
    assert [settings.threshold, *settings.noise] == pytest.approx([0.002] * 3)


def test_a_unit_survives_a_copy_and_the_way_to_a_rank():
    settings = pickle.loads(pickle.dumps(replace(Settings(threshold="2MK", noise="1 mK, 2 mK"))))
    assert (settings.threshold, settings.noise) == (2e6, (0.001, 0.002))
    assert {level.base for level in (settings.threshold, *settings.noise)} == {"K"}


@pytest.mark.parametrize(
    "given",
    [
        '6",4",30°', "6x4arcsec,30deg", '6" × 4" 30', "6asec 4asec 30deg", "3pixx2pix,30",
        "['6arcsec', '4arcsec', '30deg']", ["6arcsec", 4 * u.arcsec, 30 * u.deg],
    ],
    ids=repr,
)  # fmt: skip
def test_beams(given):
    assert beam(OutputOptions(beam=given).beam) == pytest.approx((6, 4, 30))


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (Imaging, "cell", "1.5"), (Imaging, "cell", "1,5arcsec"), (Imaging, "cell", '1",2"'),
        (Imaging, "cell", 1 * u.m), (Imaging, "imsize", "48x"), (Imaging, "imsize", "48x32x16"),
        (Settings, "noise", "1,5mJy"), (Settings, "noise", "2x3"), (Settings, "noise", "0mJy"),
        (Settings, "threshold", "-1mJy"), (Settings, "threshold", "1Jy/pixel"),
    ],
    ids=repr,
)  # fmt: skip
def test_what_is_ambiguous_is_refused(owner, name, value):
    with pytest.raises(InputError, match=f"^{name} must be"):
        owner(**{name: value})


def test_a_decimal_comma_is_no_beam():
    with pytest.raises(InputError, match="invalid beam"):
        beam("6,4arcsec")


def test_mask_keywords_in_any_case():
    assert [Settings(mask=m).mask for m in ("None", "AUTO", "My.fits")] == [
        "none",
        "auto",
        "My.fits",
    ]


def test_the_casa_task_takes_the_same_spellings():
    values = Description().defaults | {
        "cell": ["1.5", '1.5"'],
        "imsize": "48x32",
        "threshold": 2 * u.mJy,
        "noise": "1500µJy",
        "restoringbeam": ['6"', {"value": 4, "unit": "arcsec"}, 30 * u.deg],
    }
    imaging, settings = imaging_of(values), settings_of(values)
    assert (imaging.cell, imaging.shape) == (1.5, (32, 48))
    assert [settings.threshold, *settings.noise] == pytest.approx([2e-3, 1.5e-3])
    assert beam(outputs_of(values).beam) == pytest.approx((6, 4, 30))
