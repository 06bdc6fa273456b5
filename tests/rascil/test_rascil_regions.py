import numpy as np
import pytest
from astropy.wcs import WCS

from muffin_task.rascil import deconvolve_cube
from tests.rascil.test_rascil_contract import Image, to_image
from tests.two_points import AROUND_BRIGHT, AXES, dirty, psf


class Accessor:
    wcs = WCS(AXES)


@pytest.mark.parametrize("region", [AROUND_BRIGHT, "circle[[150deg,-30deg],4arcsec]"])
def test_a_region_lies_on_the_images_coordinates(region, monkeypatch):
    monkeypatch.setattr(Image, "image_acc", Accessor, raising=False)
    images = to_image(dirty()), to_image(psf())
    model, _ = deconvolve_cube(*images, muffin_mask=region, muffin_deconvolver="msmfs")
    np.testing.assert_allclose(model["pixels"].data.sum(axis=(1, 2, 3)), 1, rtol=0.1)
