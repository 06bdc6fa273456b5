"""A result with components, on its way to the files of each door."""

import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from muffin_task import InputError, image
from muffin_task.casa import muffin
from muffin_task.deconvolution.component_table import blank_table
from muffin_task.deconvolution.thresholds import untouched
from muffin_task.jobs import stokes_imaging
from tests.commands import fail
from tests.visibilities.sets import GRID, write_set

X, Y, FLUX = 30.4, 19.75, [3.0, 2.0, 1.0]


@pytest.fixture
def ms(tmp_path, monkeypatch):
    """Whose deconvolution gives one component, one diffuse pixel and no residual."""

    def solve(task, first, *_):
        table, diffuse = blank_table(1, 3), np.zeros_like(first.residual)
        table.x, table.y, table.flux, table.flux_error = X, Y, FLUX, 0.01
        diffuse[:, 8, 8] = 0.5
        model = diffuse.copy()
        model[:, 20, 30:32] = np.outer(FLUX, [1.1, -0.1])
        parts = {"model": model, "diffuse": diffuse, "components": table, "residual": 0 * model}
        return replace(untouched(task, first), **parts, peak_sigma=4.5, warnings=["beware"])

    monkeypatch.setattr(stokes_imaging, "run_major_loop", solve)
    return write_set(tmp_path / "a.ms")


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_components_reach_the_image_the_lists_and_the_summary(ms, tmp_path):
    result = image(ms, out=tmp_path / "a", source_list=True, beam="4pix", **GRID)
    y, x = np.indices((48, 48))
    point, pixel = (0.5 ** (((x - a) ** 2 + (y - b) ** 2) / 4) for a, b in ((X, Y), (8, 8)))
    assert_allclose(result.image, np.multiply.outer(FLUX, point) + 0.5 * pixel, atol=1e-5)
    diffuse, header = fits.getdata(tmp_path / "a.diffuse.fits", header=True)
    assert_array_equal(diffuse[0], result.diffuse)
    for table in (result.components, Table.read(tmp_path / "a.components.ecsv")):
        place = WCS(header).celestial.world_to_pixel_values(table["ra"], table["dec"])
        assert_allclose(place, [[X], [Y]])
    assert len((tmp_path / "a.sources.txt").read_text().splitlines()) == 3  # the pixel too
    summary = json.loads((tmp_path / "a.summary.json").read_text())
    expected = {"components": 1, "component_flux": FLUX, "peak_sigma": 4.5, "warnings": ["beware"]}
    assert summary.items() >= (expected | {"unit": "Jy/beam", "format_version": 1}).items()


def test_the_casa_task_writes_the_list_and_restoring_keeps_it(ms, tmp_path):
    name = str(tmp_path / "c")
    summary = muffin(name, vis=str(ms), **GRID)
    assert (summary["components"], summary["unit"]) == (1, "Jy/beam")
    muffin(name, niter=0)
    table = Table.read(f"{name}.components.ecsv")
    assert_array_equal(table["flux"], [FLUX])
    assert_allclose([table["ra"], table["dec"]], np.degrees([[1.0], [-0.5]]), atol=0.05)


def test_a_source_list_that_cannot_be_made_is_refused_at_the_start(ms, tmp_path):
    with pytest.raises(InputError, match="needs out"):
        image(ms, source_list=True, **GRID)
    bare = [tmp_path / name for name in ("dirty.fits", "psf.fits")]
    for path in bare:
        fits.writeto(path, np.ones((2, 8, 8)))
    message = fail("deconvolve", *bare, "--source-list", "--out", tmp_path / "o/a")
    assert "source_list needs equatorial" in message
    assert not (tmp_path / "o").exists()
