"""Compact components: points and elliptical Gaussians, with a free flux in every band."""

from dataclasses import dataclass, replace

import numpy as np

from muffin_task.sky.beam import FWHM_PER_SIGMA, or_default

_THINNEST = 1e-6  # of the major axis; a thinner minor one is only rounding


@dataclass(frozen=True)
class Components:
    """Every rank has all of them, in all bands."""

    positions: np.ndarray  # (component, 2): y and x, in pixels
    shapes: np.ndarray  # (component, 3): the covariance's yy, xx and yx; 0 for a point
    fluxes: np.ndarray  # (band, component)
    lives: np.ndarray  # (band, component): where it may have flux
    precisions: np.ndarray  # the error allowed in drawing each on pixels, as a part of its flux

    @classmethod
    def at(
        cls,
        positions: np.ndarray,
        fluxes: np.ndarray,
        shapes: np.ndarray | None = None,
        precision: float = 0.0,
    ) -> "Components":
        """They live in all bands, and are points unless they have ``shapes``."""
        count = len(positions)
        return cls(
            positions=np.asarray(positions, float).reshape(count, 2),
            shapes=np.zeros((count, 3)) if shapes is None else np.asarray(shapes, float),
            fluxes=np.asarray(fluxes, float),
            lives=np.ones(np.shape(fluxes), bool),
            precisions=np.full(count, precision),
        )

    @classmethod
    def none(cls, bands: int) -> "Components":
        return cls.at(np.empty((0, 2)), np.empty((bands, 0)))

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, chosen: np.ndarray) -> "Components":
        return Components(
            self.positions[chosen],
            self.shapes[chosen],
            self.fluxes[:, chosen],
            self.lives[:, chosen],
            self.precisions[chosen],
        )

    def __add__(self, other: "Components") -> "Components":
        return Components(
            np.concatenate([self.positions, other.positions]),
            np.concatenate([self.shapes, other.shapes]),
            np.concatenate([self.fluxes, other.fluxes], axis=1),
            np.concatenate([self.lives, other.lives], axis=1),
            np.concatenate([self.precisions, other.precisions]),
        )

    def replaced(self, chosen: np.ndarray, others: "Components") -> "Components":
        """With the ``others`` in place of the ``chosen`` ones."""
        order = np.arange(len(self))
        order[chosen] = len(self) + np.arange(len(others))
        return (self + others)[order]

    def scaled(self, factor: np.ndarray | float) -> "Components":
        return replace(self, fluxes=self.fluxes * factor)

    def in_bands(self, bands: slice) -> "Components":
        return replace(self, fluxes=self.fluxes[bands], lives=self.lives[bands])

    @property
    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """The nearest ones, as an index."""
        y, x = np.rint(self.positions).astype(int).T
        return y, x

    @property
    def is_gaussian(self) -> np.ndarray:
        return np.any(self.shapes != 0, axis=1)

    @property
    def widths(self) -> np.ndarray:
        """The FWHM along the major axis."""
        return FWHM_PER_SIGMA * np.sqrt(principal_axes(self.shapes)[0][:, 1].clip(0))


def as_matrices(shapes: np.ndarray) -> np.ndarray:
    """``(..., 2, 2)`` covariances in y and x."""
    return shapes[..., [[0, 2], [2, 1]]]


def as_shapes(matrices: np.ndarray) -> np.ndarray:
    return matrices[..., [0, 1, 0], [0, 1, 1]]


def principal_axes(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The minor and the major variance, and their directions as columns."""
    variances, directions = np.linalg.eigh(as_matrices(shapes))
    return variances, directions


def variance_along(directions: np.ndarray) -> np.ndarray:
    """The factors that give a shape's variance in each of those unit directions."""
    y, x = np.moveaxis(directions, -1, 0)
    return np.stack([y * y, x * x, 2 * y * x], axis=-1)


def bounded(shapes: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """The nearest shapes whose FWHM lies between 0 and ``widest`` in every direction."""
    variances, directions = principal_axes(shapes)
    variances = np.clip(variances, 0, (widest[:, None] / FWHM_PER_SIGMA) ** 2)
    return as_shapes(directions * variances[:, None] @ directions.swapaxes(1, 2))


def ellipses(shapes: np.ndarray, pixel_matrix: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
    """The major and minor FWHM and the angle, as a `Beam` gives them. A point has 0 for all."""
    to_sky = or_default(pixel_matrix)[..., ::-1]  # from y and x
    variances, directions = np.linalg.eigh(to_sky @ as_matrices(shapes) @ to_sky.swapaxes(-1, -2))
    minor, major = FWHM_PER_SIGMA * np.sqrt(variances.clip(0)).T
    east, north = directions[..., 1].T
    angle = 90 - (90 - np.degrees(np.arctan2(east, north))) % 180
    return major, np.where(minor > _THINNEST * major, minor, 0), np.where(major > 0, angle, 0)


def shapes_of(major: np.ndarray, minor: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """The inverse of `ellipses` without a matrix."""
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    along = np.column_stack([cosine**2, sine**2, -sine * cosine])
    across = np.column_stack([sine**2, cosine**2, sine * cosine])
    return (major[:, None] ** 2 * along + minor[:, None] ** 2 * across) / FWHM_PER_SIGMA**2
