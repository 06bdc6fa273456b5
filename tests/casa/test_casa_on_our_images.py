"""CASA's own tasks on what we write."""

import numpy as np
import pytest
from astropy.io import fits

from muffin_task.formats import open_cube, write_image
from muffin_task.formats.casa_image.writer import convert_fits
from muffin_task.formats.new_cubes import Centre, blank_cube
from muffin_task.sky import Beam
from tests.casa.test_casa_itself import casa_log  # noqa: F401 (it turns CASA's updates off)

pytestmark = pytest.mark.casa


@pytest.mark.parametrize("last", [1.2e9, 1.3e9])
def test_imhead_and_imregrid(tmp_path, last):
    import casatasks

    path, frequencies = tmp_path / "out.fits", np.array([1e9, 1.1e9, last])
    cube = blank_cube("sky", (32, 32), 2.0, Centre(1.0, 0.5), frequencies, 1.0)
    write_image(path, cube, [cube.read() + 1], [[Beam(9, 6), Beam(8, 6), Beam(7, 6)]])
    assert "BMAJ" in fits.getheader(path)
    convert_fits(path, tmp_path / "out.image")
    for name in (path, tmp_path / "out.image"):
        beams = casatasks.imhead(str(name))["perplanebeams"]["beams"]
        assert [beams[f"*{band}"]["*0"]["major"]["value"] for band in range(3)] == [9, 8, 7]
    casatasks.imregrid(str(tmp_path / "out.image"), "GALACTIC", str(tmp_path / "galactic"))
    assert open_cube(tmp_path / "galactic").coordinates.sky.wcs.lngtyp == "GLON"
