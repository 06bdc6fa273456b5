"""Masks from CRTF and DS9. tests/casa compares them with CASA's own."""

import numpy as np
import pytest

from muffin_task import InputError
from muffin_task.formats.new_cubes import Centre, blank_cube
from muffin_task.formats.regions import SHAPE_START, region_mask

# Pixels of 1 arcsec, with 10 h, +60° at (16, 12).
POINTING, FREQUENCIES = Centre(*np.radians([150, 60])), np.array([1.3e9, 1.2e9, 1.1e9, 1e9])
CUBE = blank_cube("cube", (24, 32), 1.0, POINTING, FREQUENCIES, 1e8)
Y, X = np.mgrid[-12:12, -16:16]
DISC = np.hypot(X, Y) < 4.5
WIDE, TALL = (abs(X) <= 4) & (abs(Y) <= 1), (abs(X) <= 1) & (abs(Y) <= 4)
RING = DISC & (np.hypot(X, Y) > 2.5)
SLANTED = np.hypot((X + Y) / 6.3, (X - Y) / 2.1) < 2**0.5
GALACTIC = CUBE.coordinates.sky.pixel_to_world(16, 12).galactic


def mask(text, cube=CUBE):
    return region_mask(text.splitlines(), cube, "a.txt")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("circle[[16pix,12pix],5pix]", np.hypot(X, Y) <= 5),
        ("circle[[16pix,12pix],0pix]", np.hypot(X, Y) == 0),
        ("Circle [ [1.5e+02 deg, 60 deg], 4500mas ]", DISC),
        ('global coord=FK5\ncircle[[10:00:00, +060.00.00.0], 4.5"] label="a [b]"', DISC),
        (f"circle[[{GALACTIC.l.deg}deg,{GALACTIC.b.deg}deg],4.5pix] coord=GALACTIC", DISC),
        ("circle [[16, 12], 4.5]", DISC),
        ("circle [[150, 60], 4.5arcsec] coord=J2000", DISC),
        ("box[[10h00m00.533s,59d59m59s],[9h59m59.467s,60d00m01s]]", WIDE),
        ("centerbox[[150deg,60deg],[8arcsec,2arcsec]]\nann circle[[1pix,1pix],9pix]", WIDE),
        ("rotbox[[16pix,12pix],[8pix,2pix],90deg]", TALL),
        ("ellipse[[16pix,12pix],[6.3pix,2.1pix],-45deg]", SLANTED),
        ("annulus[[16pix,12pix],[2.5pix,4.5pix]]", RING),
        ("poly[[16pix,12pix],[22pix,12pix],[22pix,14pix]]", (Y >= 0) & (X >= 3 * Y) & (X <= 6)),
        (
            "circle[[16pix,12pix],1e6pix]\n-box[[12pix,11pix],[20pix,13pix]]\n"
            "box[[15pix,8pix],[17pix,16pix]]",
            ~WIDE | TALL,
        ),
        ("circle(17,13,4.5)", DISC),
        ("physical; circle 17 13 4.5", DISC),
        ('fk5;circle(10:00:00,+60:00:00,4.5") # text={a; b}\npoint(1,2)\ncircle(330,-60,1)', DISC),
        (f"galactic\ncircle({GALACTIC.l.deg},{GALACTIC.b.deg},0.075')", DISC),
        ('# Region file format: DS9\nglobal include=1\nFK5\nbox(150,60,9",3")', WIDE),
        ("image\nbox(17,13,9,3,90)\nbox(17,13,9,3,0)", WIDE | TALL),
        ('fk5\nellipse(150,60,6.3",2.1",45)', SLANTED),
        ("annulus(17,13,2.5,3.5,4.5)", RING),
        ("polygon(12.5,11.5,21.5,11.5,21.5,14.5,12.5,14.5)", WIDE),
        ("-circle(17,13,2.5)\ncircle(17,13,4.5)", RING),
        ("circle(17,13,4.5) # include=0", ~DISC),
    ],
)
def test_a_region_covers_its_pixels(text, expected):
    np.testing.assert_array_equal(mask(text), [expected] * 4)


@pytest.mark.parametrize(
    ("limits", "bands"),
    [
        ("1chan, 2chan", [1, 2]),
        ("1.06GHz, 1240MHz", [1, 2]),
        ("1.34GHz, 6GHz", [0]),
        ("1.36GHz, 6GHz", []),
        ("1MHz, 2MHz", []),
        ("7chan, 9chan", []),
    ],
)
def test_a_range_opens_only_the_bands_that_it_reaches(limits, bands, caplog):
    opened = mask(f"circle[[16pix,12pix],4pix], range=[{limits}]").any(axis=(1, 2))
    assert np.flatnonzero(opened).tolist() == bands
    assert ("outside" in caplog.text) == (not bands)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("circle[[150deg,60deg],4]", "4 needs a unit"),
        ("circle[[99,99],4]", "needs a unit"),
        ("circle[[150deg,60deg],4pix] coord=AZEL", "coord must be one of"),
        ("circle[[1pix,1pix],-4pix]", "negative"),
        ("circle[[1pix,1pix],4pix] range=[1km/s,2km/s]", "its range"),
        ("circle(17,13,4,5)", "too many"),
        ("panda(17,13,0,360,4,1,2,1)", "not 'panda'"),
        ("detector;circle(17,13,4)", "not 'detector'"),
        ('circle(17,13,4")', "its units"),
        ("a shopping list", "not CRTF or DS9"),
    ],
)
def test_a_bad_region_is_named(text, cause):
    with pytest.raises(InputError, match=f"line 2 of a.txt: .*{cause}"):
        mask(f"# mine\n{text}")


def test_a_region_is_told_from_the_name_of_a_file():
    assert all(map(SHAPE_START.match, ["-box [[1pix", "circle(1,2,3)", "fk5; circle(1:2:3,4,5)"]))
    assert not any(map(SHAPE_START.match, ["circle(1).fits", "box 2.reg", "mask[1].fits", "auto"]))
