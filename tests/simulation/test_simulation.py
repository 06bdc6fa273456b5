"""``muffin simulate``"""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from casacore import tables

from muffin_task import InputError, image
from muffin_task.simulation import skies
from muffin_task.simulation.layouts import read_layout, spiral_array
from tests.commands import fail, succeed
from tests.simulated import convolve, snr


def read(prefix):
    return [
        fits.getdata(f"{prefix}.{kind}.fits")[0].astype(float) for kind in ("sky", "dirty", "psf")
    ]


@pytest.mark.parametrize(
    ("model", "boundary"), [("white", "periodic"), ("interferometer", "linear")]
)
def test_the_dirty_cube_is_the_convolved_sky_with_noise_of_that_snr(
    tmp_path, layout, model, boundary
):
    options = [
        "--imsize",
        64,
        "--nchan",
        8,
        "--layout",
        layout,
        "--noise-model",
        model,
        "--boundary",
        boundary,
    ]
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        succeed(
            "simulate",
            "galaxy-hi",
            *options,
            "--snr",
            25,
            "--robust",
            5,
            "--seed",
            seed,
            "--out",
            tmp_path / name,
        )
    (sky, dirty, psf), same, other = (read(tmp_path / name) for name in "abc")
    clean = convolve(sky, psf, boundary == "periodic")
    assert snr(dirty, clean) == pytest.approx(25, abs=0.4)
    noise, middle = dirty - clean, psf.shape[1] // 2
    correlation = np.mean(noise[..., 1:] * noise[..., :-1]) / noise.var()
    assert correlation == pytest.approx(
        0 if model == "white" else psf[:, middle, middle + 1].mean(), abs=0.1
    )
    assert np.array_equal(same[1], dirty)
    assert not np.array_equal(other[0], sky)


def test_the_line_is_the_papers():
    cube = skies.galaxy_hi(32, 256, np.random.default_rng(0), []).cube
    spectrum = cube.reshape(256, -1)[:, cube[0].argmax()]
    assert skies.band_frequencies(256)[235] == pytest.approx(1420e6)
    # A Gaussian of 1 MHz and twice the continuum, averaged over 2 MHz.
    offsets = np.linspace(-1, 1, 2001)
    expected = np.mean(2 * np.exp(-4 * np.log(2) * offsets**2))
    assert spectrum[235] / spectrum[[232, 238]].mean() - 1 == pytest.approx(expected, rel=2e-3)
    faint = cube[:, (cube[0] > 0) & (cube[0] < 0.5)]
    assert np.all(faint[235] < 1.01 * faint[234])


def test_the_halo_has_its_share_of_the_power():
    for images in ([], [np.ones((9, 20)), np.eye(300)]):
        sky = skies.halo(64, 5, np.random.default_rng(0), images)
        parts = sky.endmembers[:, :, None, None] * sky.abundances[:, None]
        np.testing.assert_allclose(parts.sum(axis=0), sky.cube, atol=1e-6)
        assert np.sum(parts[2] ** 2) / np.sum(sky.cube**2) == pytest.approx(0.11, rel=1e-4)


def test_a_baseline_keeps_its_length_and_an_east_west_one_has_no_v_at_transit(tmp_path):
    (tmp_path / "a.cfg").write_text(
        "# observatory=ALMA\n# coordsys=LOC (local)\n0 0 0 12 A\n100 0 0 12 B\n0 50 0 12 C\n"
    )
    layout = read_layout(tmp_path / "a.cfg")
    assert np.degrees(layout.latitude) == pytest.approx(-23, abs=0.2)
    tracks = layout.tracks(np.array([0, 0.7]), layout.latitude)
    np.testing.assert_allclose(tracks[0, :2], [[-100, 0, 0], [0, -50, 0]], atol=0.2)
    np.testing.assert_allclose(np.linalg.norm(tracks[1, :2], axis=1), [100, 50])
    assert len(spiral_array().positions) == 197


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("separator", [" ", "\t", ",", ";", " \t "])
def test_layouts_as_people_save_them(tmp_path, encoding, separator):
    positions = spiral_array().positions[:4]
    rows = [separator.join([*map(repr, row), "13.5", "mât"]) for row in positions.tolist()]
    text = "\r\n".join(
        ["# réseau", separator.join("XYZ"), "", rows[0] + "  # first", *rows[1:], ""]
    )
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_layout(tmp_path / "a.txt").positions, positions)


def test_bad_layouts_and_options_are_named(tmp_path):
    for text, message in [
        ("1 2 3\n4 5 x\n", "line 2 of"),
        ("1,2,3\n#N/A,5,6\n7,8,9\n1,1,1", "line 2 of"),
        ("", "at least three"),
        ("1e7 0 0\n0 1 0\n0 0 1", "lie on the Earth"),
    ]:
        (tmp_path / "a").write_text(text)
        with pytest.raises(InputError, match=message):
            read_layout(tmp_path / "a")
    assert "GB of memory" in fail("simulate", "halo", "--imsize", 10**6, "--out", tmp_path / "s")
    assert "does not exist" in fail(
        "simulate", "halo", "--sky", "none.fits", "--out", tmp_path / "s"
    )


def test_the_measurement_set_images_to_the_same_dirty_cube(tmp_path, layout):
    options = [
        "--imsize",
        48,
        "--nchan",
        3,
        "--snr",
        60,
        "--layout",
        layout,
        "--steps",
        12,
        "--robust",
        5,
        "--ms",
    ]
    for flags in ([], ["--overwrite"]):
        succeed("simulate", "halo", *options, *flags, "--out", tmp_path / "s")
    cell = fits.getval(tmp_path / "s.dirty.fits", "CDELT2")
    result = image(tmp_path / "s.ms", imsize=48, cell=f"{cell}deg", weighting="natural", nmajor=0)
    assert snr(result.dirty, read(tmp_path / "s")[1]) > 40
    assert len(list(tmp_path.iterdir())) == 6

    # Along the Earth's axis, a baseline does not depend on the time.
    with tables.table(str(tmp_path / "s.ms"), ack=False) as main:
        first, second, uvw = map(main.getcol, ("ANTENNA1", "ANTENNA2", "UVW"))
    z, declination = read_layout(layout).positions[:, 2], read_layout(layout).latitude
    along = uvw @ [0, np.cos(declination), np.sin(declination)]
    np.testing.assert_allclose(along, z[first] - z[second], atol=1e-6)


def test_what_cannot_fit_the_disk_is_refused_and_leaves_nothing(tmp_path, layout, monkeypatch):
    options = ["--imsize", 16, "--nchan", 8, "--steps", 8, "--layout", layout, "--ms", "--out"]
    succeed("simulate", "galaxy-HI", *options, tmp_path / "s")
    size = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0.5 * size))
    assert "GB of disk space" in fail("simulate", "galaxy-hi", *options, tmp_path / "new" / "s")
    assert not (tmp_path / "new").exists()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1.5 * size))
    succeed("simulate", "galaxy-hi", *options, tmp_path / "new" / "s")


def test_points_are_exact_and_change_nothing_else(tmp_path, layout):
    options = ["--imsize", 48, "--nchan", 3, "--layout", layout, "--steps", 12, "--robust", 5]
    options, data = [*options, "--cell", "1.5arcsec"], []
    for name, count in (("plain", 0), ("s", 4)):
        succeed("simulate", "halo", *options, "--ms", "--points", count, "--out", tmp_path / name)
        with tables.table(str(tmp_path / f"{name}.ms"), ack=False) as main:
            data.append(main.getcol("DATA"))
            uvw = main.getcol("UVW")
    truth = Table.read(tmp_path / "s.sky.ecsv")
    frequencies, flux = np.array(truth.meta["frequencies"]), np.array(truth["flux"])
    np.testing.assert_allclose(
        np.polyfit(np.log(frequencies), np.log(flux.T), 1)[0], truth["alpha"]
    )
    assert 0.2 <= truth["x"][0] % 1 <= 0.8

    # From the listed right ascensions and declinations, about a phase centre at 0 h.
    ra, dec = np.radians([truth["ra"], truth["dec"]])
    centre = np.radians(fits.getval(tmp_path / "s.sky.fits", "CRVAL2"))
    east = np.cos(dec) * np.sin(ra)
    north = np.sin(dec) * np.cos(centre) - np.cos(dec) * np.sin(centre) * np.cos(ra)
    paths = uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
    fringes = np.exp(2j * np.pi * paths[..., None] * frequencies / 299792458)
    np.testing.assert_allclose((data[1] - data[0])[..., 0], (flux * fringes).sum(axis=1), atol=1e-4)

    sky, dirty, _ = (
        a - b for a, b in zip(read(tmp_path / "s"), read(tmp_path / "plain"), strict=True)
    )
    np.testing.assert_allclose(sky.sum(axis=(1, 2)), flux.sum(axis=0), rtol=1e-5)
    assert snr(convolve(sky, read(tmp_path / "s")[2]), dirty) > 40
    assert "boundary 'linear'" in fail(
        "simulate", "halo", "--points", 1, "--boundary", "periodic", "--out", tmp_path / "p"
    )
