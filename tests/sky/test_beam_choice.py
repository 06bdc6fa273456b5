from dataclasses import astuple

import numpy as np
import pytest
import radio_beam
from astropy import units
from numpy.testing import assert_allclose
from radio_beam.utils import BeamError

from muffin_task.errors import InputError
from muffin_task.sky import Beam, choose_beams, common_beam, parse_beam

PIXELS = np.diag([-2.0, 2.0])


def assert_encloses(outer, beams):
    """radio-beam refuses to deconvolve a beam that is not enclosed."""

    def convert(beam):
        widths = np.array([beam.major, beam.minor]) / outer.major * units.deg
        return radio_beam.Beam(*widths, beam.angle * units.deg)

    for beam in set(beams) - {outer}:
        assert convert(outer).deconvolve(convert(beam)).major > 0


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("6arcsec", (6, 6, 0)),
        ("6arcsec,4arcsec,30deg", (6, 4, 30)),
        (" 0.1 ARCMIN, 4e3mas, -30 ", (6, 4, -30)),
        ("3pix,2pix,1rad", (6, 4, 180 / np.pi)),
    ],
)
def test_given_beams(text, expected):
    assert_allclose(astuple(parse_beam(text, PIXELS, (64, 64))), expected)


@pytest.mark.parametrize(
    "text",
    [
        *("", "big", "6", "6Jy", "0arcsec", "-6arcsec", "nanarcsec", "1e999arcsec", "1e300deg"),
        *("6deg", "6uas", "4arcsec,6arcsec", "6arcsec,2pix", "6pix,4pix,3mas", "3pix,2pix,1,0"),
    ],
)
def test_invalid_beams(text):
    with pytest.raises(InputError, match="invalid beam"):
        parse_beam(text, PIXELS, (64, 64))


def test_without_sky_coordinates_beams_are_in_pixels():
    assert parse_beam("3pix", None, (64, 64)) == Beam(3, 3)
    with pytest.raises(InputError, match="in pixels"):
        parse_beam("3arcsec", None, (64, 64))


def test_choices_leave_flagged_bands_out():
    small, large, given = Beam(3, 2, 10), Beam(6, 5, 70), Beam(8, 8)
    expected = {"fit": (small, large), "Common": (large, large), "8arcsec": (given, given)}
    for text, (first, last) in expected.items():
        choice = parse_beam(text, PIXELS, (64, 64))
        assert choose_beams(choice, [small, None, large]) == [first, None, last]
        assert choose_beams(choice, [None]) == [None]


@pytest.mark.parametrize("seed", range(6))
def test_common_beam_encloses_and_is_small(seed):
    rng = np.random.default_rng(seed)
    scale, spread = 10.0 ** rng.integers(-4, 3), [0.1, 1e-5][seed % 2]
    variation = 1 + spread * rng.uniform(-1, 1, (6, 3))
    beams = [Beam(*row) for row in variation * [3 * scale, scale, 60]]
    common = common_beam(beams)
    assert_encloses(common, beams)
    assert common.major * common.minor < 3 * scale**2 * (1 + 6 * spread)


def test_common_beam_of_a_cross_is_a_circle():
    common = common_beam([Beam(4, 1, 10), Beam(4, 1, 100)])
    assert_allclose([common.major, common.minor], 4, rtol=5e-3)


def test_common_beam_when_radio_beam_fails(monkeypatch):
    def fail(*args, **options):
        raise BeamError("Could not find common beam to deconvolve all beams.")

    monkeypatch.setattr("radio_beam.commonbeam.common_manybeams_mve", fail)
    beams = [Beam(4, 2, 10), Beam(4, 2, 20)]
    assert_encloses(common_beam(beams), beams)
    assert common_beam(beams).minor < 2.4
