"""``muffin deconvolve``, from files to files."""

import contextlib
import fcntl
import json
import os
import pty
import struct
import subprocess
import sys
import tarfile
import termios
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from spectral_cube import SpectralCube

from muffin_task import Settings
from tests import commands
from tests.simulated import convolve, galaxy, observe, points, snr

DATA = Path(__file__).parents[1] / "data"
TRUTH = json.loads((DATA / "truth.json").read_text())
WSCLEAN = [DATA / f"wsclean/sim-*-{kind}.fits" for kind in ("dirty", "psf")]
pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")

QUICK = ["--tuning", "none", "--threads", "1"]


def muffin(*arguments):
    return commands.muffin("deconvolve", *arguments)


def succeed(*arguments, out):
    outcome = muffin(*arguments, "--out", out)
    assert outcome.exit_code == 0, outcome.output
    return json.loads(Path(f"{out}.summary.json").read_text())


def assert_true_fluxes(path, bands=slice(None)):
    """Every source, in every band, within 5% and at its place on the sky."""
    model, header = fits.getdata(path, header=True)
    model, (y, x) = model[0, bands], np.indices(model.shape[2:])
    frequencies = np.array(TRUTH["freq_hz"])[bands] / TRUTH["ref_freq_hz"]
    for source in TRUTH["sources"]:
        at = WCS(header).celestial.world_to_pixel_values(source["ra_deg"], source["dec_deg"])
        near = model * (np.hypot(x - at[0], y - at[1]) < (5 if source["shape"] == "point" else 20))
        expected = source["flux_jy"] * frequencies ** source["alpha"]
        np.testing.assert_allclose(near.sum(axis=(1, 2)), expected, rtol=0.05)
        centroid = [np.sum(near * axis) / near.sum() for axis in (x, y)]
        np.testing.assert_allclose(centroid, at, atol=0.25)


def test_wsclean_files_give_the_true_fluxes_in_cubes_that_others_open(tmp_path):
    out = tmp_path / "répertoire neuf" / "sim"
    summary = succeed(*WSCLEAN, out=out)
    assert_true_fluxes(f"{out}.model.fits")
    assert (summary["format"], summary["format_version"]) == ("muffin-summary", 1)
    assert summary["stop_reason"] == "converged"
    assert summary["settings"].keys() == {option.name for option in fields(Settings)}
    assert len(summary["history"]) == summary["iterations"]
    assert summary["timings"].keys() == {"survey", "tuning", "solving"}

    image = SpectralCube.read(f"{out}.image.fits")
    np.testing.assert_allclose(image.spectral_axis.to_value("Hz"), TRUTH["freq_hz"])
    source = TRUTH["sources"][0]
    expected = (np.array(TRUTH["freq_hz"]) / TRUTH["ref_freq_hz"]) ** source["alpha"]
    np.testing.assert_allclose(
        image.unmasked_data[:, source["y"], source["x"]].value, expected, 0.02
    )
    assert fits.getheader(f"{out}.model.fits")["BUNIT"] == "Jy/pixel"


@pytest.mark.parametrize(
    ("dirty", "psf", "flagged"),
    [
        ("cube.residual", "cube.psf", []),
        ("masked.residual", "cube.psf", []),
        ("flagged.residual", "flagged.psf", [2]),
        ("casa_fits/cube.residual.fits", "casa_fits/cube.psf.fits", []),
        ("casa_fits/masked.residual.fits", "casa_fits/cube.psf.fits", []),
        ("wsclean_flagged/sim-*-dirty.fits", "wsclean_flagged/sim-*-psf.fits", [2]),
    ],
)
@pytest.mark.quality
def test_other_imagers_forms_give_the_true_fluxes(shared_data, tmp_path, dirty, psf, flagged):
    folder = shared_data / "imagers"
    if "/" not in dirty:
        for name in {dirty, psf}:
            with tarfile.open(folder / f"casa/{name.split('.')[0]}.tar.gz") as archive:
                archive.extraction_filter = getattr(tarfile, "data_filter", None)
                archive.extractall(tmp_path)
        folder = tmp_path
    summary = succeed(folder / dirty, folder / psf, "--beam", "common", out=tmp_path / "out")
    assert summary["flagged_bands"] == flagged
    assert_true_fluxes(tmp_path / "out.model.fits", np.delete(np.arange(8), flagged))
    assert np.isfinite(fits.getdata(tmp_path / "out.model.fits")).all()
    assert "BMAJ" in fits.getheader(tmp_path / "out.image.fits")


def write(path, cube):
    header = WCS(naxis=cube.ndim)
    axes = slice(cube.ndim)
    header.wcs.ctype = ["RA---SIN", "DEC--SIN", "FREQ", "STOKES"][axes]
    header.wcs.crval, header.wcs.cdelt = [10, 20, 1e9, 1][axes], [-1e-3, 1e-3, 1e8, 1][axes]
    header.wcs.crpix = [cube.shape[-1] // 2 + 1, cube.shape[-2] // 2 + 1, 1, 1][axes]
    fits.writeto(path, cube, header.to_header(), overwrite=True)
    return path


@pytest.fixture(scope="module")
def data():
    return observe(galaxy(3, (33, 48)), 0.02)


@pytest.fixture
def files(data, tmp_path):
    return write(tmp_path / "dirty.fits", data.dirty), write(tmp_path / "psf.fits", data.psf)


def test_signed_polarisations_are_solved_without_positivity(tmp_path):
    total = points(2, count=3, decades=0.5)
    skies = np.array([total, -0.3 * total, 0.1 * total, 0 * total])
    planes = [observe(sky, 1e-3, seed=seed) for seed, sky in enumerate(skies)]
    dirty = write(tmp_path / "dirty.fits", np.array([plane.dirty for plane in planes]))
    summary = succeed(
        dirty, write(tmp_path / "psf.fits", planes[0].psf), *QUICK, out=tmp_path / "o"
    )
    model = fits.getdata(tmp_path / "o.model.fits")
    assert [plane["stokes"] for plane in (summary, *summary["other_planes"])] == list("IQUV")
    assert model[0].min() == 0
    np.testing.assert_allclose(model.sum(axis=(1, 2, 3)), skies.sum(axis=(1, 2, 3)), atol=0.05)


def test_outputs_are_per_beam_whatever_the_psf_peak(data, tmp_path):
    scaled = write(tmp_path / "d.fits", 40 * data.dirty), write(tmp_path / "p.fits", 40 * data.psf)
    succeed(*scaled, *QUICK, out=tmp_path / "o")
    model, residual = (fits.getdata(tmp_path / f"o.{kind}.fits") for kind in ("model", "residual"))
    np.testing.assert_allclose(residual, data.dirty - convolve(model, data.psf), atol=1e-4)


def test_mask_start_and_truth_come_from_files(data, files, tmp_path):
    mask = np.zeros((33, 48))
    mask[:, 5:40] = 1
    sky = write(tmp_path / "sky.fits", data.sky)
    options = ["--mask", write(tmp_path / "mask.fits", mask), "--start-model", sky, "--truth", sky]
    options += ["--mu", "0.001", "--gamma", "0.02", "--precision", "float64", "--no-positivity"]
    summary = succeed(*files, *options, out=tmp_path / "o")
    model = fits.getdata(tmp_path / "o.model.fits")
    assert (summary["mu"], summary["gamma"], model.itemsize) == (0.001, 0.02, 8)
    assert model.min() < 0
    assert not model[:, mask == 0].any()
    assert summary["history"][-1]["snr"] == pytest.approx(snr(model, data.sky))


def test_existing_output_is_kept_unless_overwrite(files, tmp_path):
    earlier = tmp_path / "o.image.fits"
    earlier.write_text("earlier")
    outcome = muffin(*files, "--out", tmp_path / "o")
    assert outcome.exit_code == 1
    assert "--overwrite" in outcome.output
    assert earlier.read_text() == "earlier"
    succeed(*files, *QUICK, "--overwrite", out=tmp_path / "o")
    assert fits.getdata(earlier).shape == (3, 33, 48)


def truncate(path):
    path.write_bytes(path.read_bytes()[:9000])
    return path


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda d, p: [p, d], "swapped"),
        (lambda d, p: [d, WSCLEAN[1]], "bands"),
        (lambda d, p: [truncate(d), p], "truncated"),
        (lambda d, p: [d.with_name("absent.fits"), p], "absent.fits"),
        (lambda d, p: [d.rename(d.with_name("a.residual.tt0.fits")), p], "Taylor"),
        (lambda d, p: [d, p, "--pb", p], "psf.fits"),
        (lambda d, p: [d, p, "--niter", "-3"], "niter must be a whole number of at least 1"),
        (lambda d, p: [d, p, "--beam", "wide"], "wide"),
        (lambda d, p: [d, p, "--solver", "paper", "--tau", "5"], "diverged"),
        (lambda d, p: [d, d, p, p], "put a pattern in quotes"),
    ],
)
def test_bad_input_gets_one_error_and_no_output(files, tmp_path, arguments, message):
    outcome = muffin(*arguments(*files), "--out", tmp_path / "out" / "o")
    assert outcome.exit_code != 0
    assert outcome.output.count("Error:") == 1
    assert message in outcome.output.partition("Error:")[2]
    assert list(tmp_path.glob("out/*")) == []


def test_a_job_too_large_for_memory_is_refused_with_its_size(files, tmp_path, monkeypatch):
    monkeypatch.setattr("muffin_task.deconvolution.memory.available_memory", lambda sharers: 1e8)
    outcome = muffin(*files, "--out", tmp_path / "o")
    assert outcome.exit_code == 1
    assert "needs about 0.3 GB of memory, and 0.1 GB is available" in outcome.output


@pytest.mark.quality
def test_a_terminal_gets_a_bar_and_a_pipe_gets_lines(files, tmp_path):
    command = [sys.executable, "-m", "muffin_task", "deconvolve", *files, "--out", tmp_path / "o"]
    piped = subprocess.run(command, capture_output=True, check=True).stderr
    assert b"solving: iteration" in piped
    assert b"\r" not in piped

    terminal, device = pty.openpty()
    fcntl.ioctl(device, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    shown = b""
    with subprocess.Popen([*command, "--overwrite"], stderr=device):
        os.close(device)
        with contextlib.suppress(OSError):  # how a terminal reports its end
            while chunk := os.read(terminal, 4096):
                shown += chunk
    os.close(terminal)
    assert b"of at most 1000" in shown
    assert b"solving: iteration" not in shown
