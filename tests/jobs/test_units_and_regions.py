"""Through each door, on a cube in mJy/beam unless a test says otherwise."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from casacore.images import image as casa_image

from muffin_task import InputError, deconvolve, formats, image
from muffin_task.casa import muffin
from muffin_task.formats.brightness import brightness_unit, output_unit
from tests.commands import fail, succeed
from tests.two_points import AROUND_BRIGHT, dirty, psf, sky, write
from tests.visibilities.sets import GRID, fluxes, write_set

COMMAND = "deconvolve", "dirty.fits", "psf.fits", "--out", "out", "--threads", 1
CLEAN = {"deconvolver": "msmfs", "threads": 1}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("dirty.fits", 1e3 * dirty(), "mJy/beam")
    write("psf.fits", psf(), "")


def read_json(name="out.summary.json"):
    return json.loads(Path(name).read_text())


@pytest.mark.parametrize(
    ("spellings", "per_beam", "per_pixel"),
    [
        (["", "JY/BEAM", "Jy beam-1", "Jy.beam^-1", "Jy per beam", "Jy"], "Jy/beam", "Jy/pixel"),
        (["beam-1 mJy", "MJY/BEAM", "mJy / beam", "1e-3 Jy/beam"], "mJy/beam", "mJy/pixel"),
        (["µJy/beam", "μJy/beam", "UJY/BEAM", "microJy/beam"], "uJy/beam", "uJy/pixel"),
        (["K", "Kelvin", "K (Tb)"], "K", "K beam/pixel"),
        (["mK"], "mK", "mK beam/pixel"),
        (["MJy/sr"], "MJy/sr", "beam MJy/sr/pixel"),
        (["sfu/beam"], "sfu/beam", "sfu/pixel"),
    ],
)
def test_spellings_of_bunit(spellings, per_beam, per_pixel):
    names = {(brightness_unit(text), output_unit(text, "pixel")) for text in spellings}
    assert names == {(per_beam, per_pixel)}


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_a_micro_sign_in_a_fits_header(encoding):
    path, unit = Path("dirty.fits"), "'µJy/beam'".encode(encoding).ljust(12)
    path.write_bytes(path.read_bytes().replace(b"'mJy/beam'  ", unit))
    assert brightness_unit(formats.open_cube(path).unit) == "uJy/beam"


@pytest.mark.parametrize(
    ("unit", "millijanskys"),
    [
        ("Jy/pixel", [1e3] * 4),
        ("UJY/PIX", [1e-3] * 4),
        ("", [1] * 4),
        ("MJy/sr", [0.023504] * 4),
        ("K", 7.2214e-4 * np.array([1, 1.1, 1.2, 1.3]) ** 2),
    ],
)
def test_a_model_reads_in_the_cubes_unit(unit, millijanskys):
    inputs = formats.open_inputs("dirty.fits", "psf.fits", model=write("m.fits", sky(), unit))
    assert inputs.read_model(0, "f4")[:, 12, 10] == pytest.approx(millijanskys, rel=1e-4)
    assert inputs.read_model(0, "f4", slice(2, 3))[0, 12, 10] == pytest.approx(
        millijanskys[2], 1e-4
    )


def test_the_threshold_and_what_is_said_of_it():
    log = succeed(*COMMAND, "--deconvolver", "msmfs", "--threshold", "0.1Jy")
    residual, summary = fits.getdata("out.residual.fits"), read_json()
    assert 20 < np.abs(residual.mean(axis=0)).max() <= 100
    stated = re.search(r"peaks at (\S+) mJy/beam;.*σ", log)
    assert float(stated[1]) == pytest.approx(np.abs(residual).max(), rel=0.01)
    assert (summary["unit"], summary["flux_unit"]) == ("mJy/beam", "mJy")
    assert summary["settings"]["threshold"] == pytest.approx(100)


def test_a_cube_in_kelvins_is_never_said_to_be_in_janskys():
    write("dirty.fits", dirty(), "K")
    for options, cause in [
        (["--threshold", "1mJy"], "threshold is given in Jy, but the dirty cube is in K"),
        (["--source-list"], "source_list needs a unit such as Jy/beam in place of K"),
        (["--start-model", write("m.fits", sky(), "Jy/pixel")], "m.fits is in Jy/pixel, which"),
    ]:
        assert cause in fail(*COMMAND, *options)
    log = succeed(*COMMAND, "--noise", "1.5mK")
    assert read_json()["noise"] == pytest.approx([1.5e-3] * 4)
    assert fits.getval("out.image.fits", "BUNIT") == "K"
    assert Table.read("out.components.ecsv")["flux"].unit == u.K * u.beam
    assert not any(b"Jy" in path.read_bytes()[:2880] for path in Path().glob("out.*"))
    assert "Jy" not in log
    inputs = formats.open_inputs("dirty.fits", "psf.fits", model="out.model.fits")
    assert inputs.read_model(0, float).sum() == pytest.approx(4 * 1.5, rel=0.02)


def test_arrays_are_in_janskys_unless_they_are_quantities():
    start = write("m.fits", 1e3 * sky(), "mJy/pixel")
    plain = deconvolve(dirty(), psf(), start_model=start, threshold="0.1Jy", **CLEAN)
    np.testing.assert_allclose(plain.model, sky(), atol=1e-6)
    cube, half = 1e3 * dirty() * u.mJy / u.beam, 0.5 * sky() * u.Jy / u.pix
    result = deconvolve(cube, psf(), start_model=half, threshold="0.6Jy", **CLEAN)
    np.testing.assert_allclose(result.model, 500 * sky(), atol=1e-3)


@pytest.mark.quality
def test_compare_converts_the_truth_and_other_results():
    added = (
        write("m.fits", 0.9e6 * sky(), "uJy/pixel"),
        write("r.fits", dirty(0 * sky()), "Jy/beam"),
    )
    table = succeed(
        "compare", "dirty.fits", "psf.fits", "--out", "c", "--deconvolvers", "None",
        "--add", "other", *added, "--truth", write("t.fits", sky(), "Jy/pixel"),
    )  # fmt: skip
    metrics = read_json("c/metrics.json")
    figures = metrics["methods"]["other"]
    assert metrics["true_flux"] == pytest.approx([1500] * 4)
    assert [*figures["flux"], figures["snr"]] == pytest.approx([1350] * 4 + [20])
    assert figures["residual_rms"] == pytest.approx([1] * 4, rel=0.1)
    assert "Mean flux, mJy" in table


@pytest.mark.parametrize(
    ("unit", "model_unit", "threshold", "written"),
    [("mJy/beam", "Jy/pixel", "0.6Jy", "mJy/pixel"), ("mK", "K/pixel", "0.6K", "mK.beam/pixel")],
)
def test_the_casa_task(unit, model_unit, threshold, written):
    for kind, cube, label in [
        ("residual", 500 * dirty(), unit),
        ("psf", psf(), ""),
        ("model", 0.5 * sky(), model_unit),
    ]:
        casa_image(write(f"{kind}.fits", cube, label)).saveas(f"cube.{kind}")
    summary = muffin("cube", deconvolver="MSMFS", threshold=threshold, mask="None")
    assert (summary["stop_reason"], summary["unit"]) == ("threshold", unit)
    model = formats.open_cube("cube.model")
    assert (model.unit, formats.open_cube("cube.image").unit) == (written, unit)
    np.testing.assert_allclose(model.read(), 500 * sky(), rtol=1e-6)


@pytest.mark.parametrize("mask", [AROUND_BRIGHT, "mask.crtf"])
def test_regions_on_the_command_line_and_on_arrays(mask):
    Path("mask.crtf").write_text(f"#CRTFv0\n{AROUND_BRIGHT}\n")
    succeed(*COMMAND, "--deconvolver", "msmfs", "--mask", mask)
    assert read_json()["flux"] == pytest.approx([1e3] * 4, rel=0.1)
    model = deconvolve(dirty(), psf(), mask=mask, **CLEAN).model
    assert model.sum(axis=(1, 2)) == pytest.approx(1, rel=0.1)


def test_a_region_on_the_sky_needs_coordinates():
    region = "circle[[150deg,-30deg],3.5arcsec], range=[1chan,2chan]"
    allowed = formats.open_inputs("dirty.fits", "psf.fits", mask=region).read_mask(0, slice(2, 4))
    assert (allowed[0, 12, 10], allowed[0].sum(), allowed[1].sum()) == (True, 37, 0)
    with pytest.raises(InputError, match="coordinates"):
        deconvolve(dirty(), psf(), mask=region)


def test_an_image_is_a_mask_under_any_name():
    write("mask", sky(), "")
    assert formats.open_inputs("dirty.fits", "psf.fits", mask="mask").read_mask(0).sum() == 8
    assert "mask.crtf does not exist" in fail(*COMMAND, "--mask", "mask.crtf")


def test_a_region_on_visibilities(tmp_path):
    ms = write_set(tmp_path / "a.ms")
    bright, faint = fluxes(
        image(ms, mask="circle[[30pix,20pix],3pix]", nmajor=1, **GRID, **CLEAN).model
    )
    assert bright.all()
    assert not faint.any()
