"""``muffin compare``, ``muffin demo`` and the report."""

import json
import re

import numpy as np
import pytest
from astropy.io import fits

from tests.commands import fail, succeed
from tests.simulated import convolve, snr


def sections(page):
    return re.findall(r'<h2 id="s\d+">([^<]*)</h2>', page)


@pytest.mark.quality
def test_metrics_are_those_of_the_cubes_and_the_page_stands_alone(halo, tmp_path):
    files = [f"{halo}.{kind}.fits" for kind in ("dirty", "psf", "sky")]
    fits.writeto(tmp_path / "zero.fits", np.zeros((6, 48, 48), "f4"))
    other = ["--add", "<i>$x^$", tmp_path / "zero.fits", files[0]]
    options = [
        "--deconvolvers",
        "muffin,msmfs",
        "--tuning",
        "none",
        "--gain",
        0.5,
        "--pixel",
        "3,4",
        *other,
    ]
    table = succeed("compare", *files[:2], "--truth", files[2], *options, "--out", tmp_path / "c")

    dirty, psf, sky = (fits.getdata(name)[0].astype(float) for name in files)
    methods = json.loads((tmp_path / "c/metrics.json").read_text())["methods"]
    for name in ("muffin", "msmfs"):
        model, figures = (
            fits.getdata(tmp_path / f"c/{name}.model.fits")[0].astype(float),
            methods[name],
        )
        assert figures["snr"] == pytest.approx(snr(model, sky))
        assert figures["snr_at_beam"] > figures["snr"] + 3
        assert figures["wmse"] == pytest.approx(np.mean(convolve(model - sky, psf) ** 2), rel=1e-4)
        np.testing.assert_allclose(figures["flux"], model.sum(axis=(1, 2)))
        rms = np.sqrt(np.mean((dirty - convolve(model, psf)) ** 2, axis=(1, 2)))
        np.testing.assert_allclose(figures["residual_rms"], rms, rtol=1e-3)
        assert figures["seconds"] > 0
        assert figures["peak_memory"] > 5e7
        assert f"{figures['snr']:.1f}" in table
    assert methods["<i>$x^$"]["snr"] == pytest.approx(0)

    page = (tmp_path / "c/report.html").read_text()
    assert len(sections(page)) == 9
    assert "&lt;b&gt;é &amp; co" in page
    assert not re.search(r"<[bi]>|https?:|<script[^>]* src", page)
    assert "exists; use --overwrite" in fail("compare", *files[:2], "--out", tmp_path / "c")


def test_a_report_of_one_band_without_coordinates_or_emission(tmp_path):
    y, x = np.indices((32, 40))
    fits.writeto(tmp_path / "psf.fits", np.exp(-((y - 16) ** 2 + (x - 20) ** 2) / 4))
    fits.writeto(tmp_path / "dirty.fits", np.random.default_rng(0).normal(size=(32, 40)))
    files = [tmp_path / "dirty.fits", tmp_path / "psf.fits"]
    succeed("deconvolve", *files, "--report", "--out", tmp_path / "r")
    page = (tmp_path / "r.report.html").read_text()
    assert sections(page) == [
        "Restored images",
        "Models",
        "Residuals",
        "Residual against the noise",
    ]
    assert "<input" not in page
    assert "at least two bands" in fail("deconvolve", *files, "--alpha", "--out", tmp_path / "a")


def test_mistakes_are_named_before_any_run(halo, tmp_path):
    files = [f"{halo}.{kind}.fits" for kind in ("dirty", "psf")]
    for arguments, message in [
        (["--deconvolvers", "muffin,hogbom"], "deconvolver must be one of"),
        (["--deconvolvers", "none"], "nothing to compare"),
        (["--truth", files[1]], "image sizes differ"),
        (["--imsize", 64], "imsize needs Measurement Sets"),
        (["--pixel", "99,1"], "lies outside"),
    ]:
        assert message in fail("compare", *files, *arguments, "--out", tmp_path / "c")
    assert not list(tmp_path.iterdir())


@pytest.mark.quality
def test_the_demo_shows_muffin_ahead(tmp_path):
    succeed("demo", "--out", tmp_path)
    methods = json.loads((tmp_path / "metrics.json").read_text())["methods"]
    assert methods["muffin"]["snr_at_beam"] > methods["msmfs"]["snr_at_beam"] + 10
