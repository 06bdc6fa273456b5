"""The visibilities and a dish's map, as the major loop sees them."""

import numpy as np

from muffin_task.deconvolution.misfit import Audit
from muffin_task.sky.model import SkyModel
from muffin_task.visibilities.imager import Imager
from muffin_task.visibilities.single_dish.joint import Joint


class JointImager:
    """It stands in for the `Imager` that it is given."""

    def __init__(self, imager: Imager, joint: Joint) -> None:
        self._imager = imager
        self._joint = joint
        self._psfs: tuple[np.ndarray, np.ndarray] | None = None  # the array's, and the joint one
        self.solves_gains = imager.solves_gains
        self.has_changed = self.is_rough = False

    def residual(self, sky: SkyModel, noise: np.ndarray | None = None) -> np.ndarray:
        self._imager.is_rough = self.is_rough
        left = self._imager.residual(sky, noise)
        self.has_changed = self._imager.has_changed
        return self._joint.residual(left, sky.pixels)

    def psf(self) -> np.ndarray:
        psf = self._imager.psf()
        if self._psfs is None or self._psfs[0] is not psf:
            self._psfs = psf, self._joint.psf(psf)
        return self._psfs[1]

    def audit(self, sky: SkyModel) -> Audit:
        """The dish has a baseline of no length."""
        audit = self._imager.audit(sky)
        return audit._replace(shortest=np.zeros((1, 2)))
