"""An elliptical Gaussian beam, and its shape on a pixel grid."""

import math
from dataclasses import dataclass

import numpy as np

from muffin_task.errors import InputError

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
BEAM_AREA = 2 * math.pi / FWHM_PER_SIGMA**2  # of a Gaussian whose FWHM is 1

_EAST_TO_THE_LEFT = np.diag([-1.0, 1.0])


def area_of(covariance: np.ndarray) -> float:
    """The sum of a Gaussian that peaks at 1."""
    return 2 * math.pi * math.sqrt(np.linalg.det(covariance))


@dataclass(frozen=True)
class Beam:
    """Full widths at half maximum, and the major axis's angle in degrees east of north.

    The widths are in arcseconds, or in pixels for an image without sky coordinates.
    """

    major: float
    minor: float
    angle: float = 0.0

    def __post_init__(self) -> None:
        if not (0 < self.minor <= self.major < math.inf and math.isfinite(self.angle)):
            raise InputError(
                "a beam needs a finite angle and widths with major ≥ minor > 0, not "
                f"{self.major:g}, {self.minor:g} and {self.angle:g}°"
            )

    def covariance(self, pixel_matrix: np.ndarray | None = None) -> np.ndarray:
        """The Gaussian's covariance matrix in (x, y) pixels."""
        sine, cosine = math.sin(math.radians(self.angle)), math.cos(math.radians(self.angle))
        on_sky = np.array([[sine, cosine], [cosine, -sine]]) * [self.major, self.minor]
        axes = np.linalg.solve(or_default(pixel_matrix), on_sky / FWHM_PER_SIGMA)
        return axes @ axes.T

    @classmethod
    def from_covariance(
        cls, covariance: np.ndarray, pixel_matrix: np.ndarray | None = None
    ) -> "Beam":
        """The beam with this covariance in (x, y) pixels; its angle lies in (−90°, 90°]."""
        matrix = or_default(pixel_matrix)
        variances, axes = np.linalg.eigh(matrix @ covariance @ matrix.T)
        minor, major = (FWHM_PER_SIGMA * np.sqrt(variances)).tolist()
        if math.isclose(major, minor, rel_tol=1e-9):
            return cls(major, major)
        east, north = axes[:, 1]
        return cls(major, minor, 90 - (90 - math.degrees(math.atan2(east, north))) % 180)


def or_default(pixel_matrix: np.ndarray | None) -> np.ndarray:
    return _EAST_TO_THE_LEFT if pixel_matrix is None else np.asarray(pixel_matrix, float)
