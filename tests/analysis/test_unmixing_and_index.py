"""``muffin unmix``, and spectral index maps."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy import optimize

from muffin_task.analysis.spectral_index import fit_power_laws
from muffin_task.analysis.unmixing import unmix
from muffin_task.formats.endmembers import read_endmembers
from tests.cli.test_commands import TRUTH, WSCLEAN
from tests.commands import fail, succeed

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")


def test_abundances_are_each_pixels_non_negative_least_squares():
    rng = np.random.default_rng(0)
    spectra, cube = rng.random((4, 9)) * [[1], [1e3], [1], [1e-3]], rng.normal(0.5, 1, (9, 6, 7))
    expected = [optimize.nnls(spectra.T, spectrum)[0] for spectrum in cube.reshape(9, -1).T]
    np.testing.assert_allclose(
        unmix(cube, spectra).reshape(4, -1).T, expected, rtol=1e-6, atol=1e-9
    )


def test_the_true_sky_unmixes_into_the_true_abundances(halo, tmp_path):
    sky, table, truth = (
        f"{halo}.sky.fits",
        f"{halo}.endmembers.csv",
        fits.getdata(f"{halo}.abundances.fits"),
    )
    text = Path(table).read_text().replace(",", ";").replace(".", ",").replace("\n", "\r\n\r\n")
    (tmp_path / "spreadsheet.csv").write_bytes(("\ufeff# spectra\r\n" + text).encode())
    for source in (table, tmp_path / "spreadsheet.csv"):
        succeed("unmix", sky, "--endmembers", source, "--out", tmp_path / "u", "--overwrite")
        maps, header = fits.getdata(tmp_path / "u.abundances.fits", header=True)
        np.testing.assert_allclose(maps, truth, atol=1e-4)
        assert header["PLANE3"] == "halo"

    pixels = [np.unravel_index(plane.argmax(), plane.shape) for plane in truth]
    succeed("unmix", sky, *(f"--pixel={x},{y}" for y, x in pixels), "--out", tmp_path / "p")
    maps = fits.getdata(tmp_path / "p.abundances.fits")
    np.testing.assert_allclose([maps[:, y, x] for y, x in pixels], np.eye(3), atol=1e-3)


def test_the_frequencies_may_stand_in_any_column(tmp_path):
    for text in ("a,Frequency (MHz),b\n1,1000,3\n2,1200,4\n", "1 3 1e9\n2 4 1.2e9\n"):
        (tmp_path / "a").write_text(text)
        assert read_endmembers(tmp_path / "a", 2, np.array([1e9, 1.2e9])).spectra.tolist() == [
            [1, 2],
            [3, 4],
        ]


def test_unmixing_that_cannot_fit_is_refused_before_the_cube_is_read(halo, tmp_path, monkeypatch):
    arguments = "unmix", f"{halo}.sky.fits", "--pixel=24,24", "--out", tmp_path / "new" / "u"
    monkeypatch.delattr("muffin_task.formats.Cube.planes")
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=4 * 48**2 - 1))
    assert "GB of disk space" in fail(*arguments)
    monkeypatch.setattr("muffin_task.jobs.unmix.available_memory", lambda: 8 * 48**2)
    assert "GB of memory" in fail(*arguments)
    assert not list(tmp_path.iterdir())


def test_bad_endmembers_are_named(halo, tmp_path):
    (tmp_path / "short.csv").write_text("1,2\n3,4\n")
    (tmp_path / "other.csv").write_text("frequency,a\n" + "5e9,1\n" * 6)
    for arguments, message in [
        ([], "either as pixels or as a table"),
        (["--pixel", "48,0"], "lies outside"),
        (["--pixel", "24,24", "--pixel", "24,24"], "cannot be told apart"),
        (["--endmembers", tmp_path / "short.csv"], "2 rows of values, but the cube has 6 bands"),
        (["--endmembers", tmp_path / "other.csv"], "not those of the cube's bands"),
    ]:
        assert message in fail("unmix", f"{halo}.sky.fits", *arguments, "--out", tmp_path / "u")


def test_indices_are_unbiased_and_their_errors_true():
    frequencies, noise = np.geomspace(1, 3, 6), np.linspace(0.02, 0.06, 6)
    images = frequencies[:, None, None] ** -1.2 * np.repeat([[1], [0]], 4000, axis=1)
    images += np.random.default_rng(0).normal(size=images.shape) * noise[:, None, None]
    index, error = fit_power_laws(images, frequencies, noise)
    assert index[0].mean() == pytest.approx(-1.2, abs=0.005)
    assert index[0].std() == pytest.approx(error[0].mean(), rel=0.05)
    assert np.isnan(index[1]).all()


def test_alpha_gives_the_true_indices_on_the_sky(tmp_path):
    succeed("deconvolve", *WSCLEAN, "--tuning", "none", "--alpha", "--out", tmp_path / "a")
    index, header = fits.getdata(tmp_path / "a.alpha.fits", header=True)
    error = fits.getdata(tmp_path / "a.alpha.error.fits")
    for source in TRUTH["sources"]:
        at = WCS(header).world_to_array_index_values(source["ra_deg"], source["dec_deg"])
        assert index[at] == pytest.approx(source["alpha"], abs=0.06)
        assert 0 < error[at] < 0.06
    assert np.isnan(index).mean() > 0.8
