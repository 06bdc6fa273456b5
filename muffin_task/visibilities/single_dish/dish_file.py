"""A single dish's file, checked against the cube and read in its bands and its unit."""

import logging
from dataclasses import replace

import numpy as np
from astropy import units
from astropy.time import Time
from scipy.constants import day

from muffin_task import formats
from muffin_task.errors import InputError
from muffin_task.formats.brightness import janskys_per_beam, janskys_per_flux
from muffin_task.formats.header_beams import read_beams
from muffin_task.formats.opening import PathLike
from muffin_task.formats.regridding import band_edges, band_overlaps, pixels_in
from muffin_task.sky.beam import BEAM_AREA, FWHM_PER_SIGMA
from muffin_task.visibilities.directions.phase_centres import axes
from muffin_task.visibilities.spectral.doppler import approach

logger = logging.getLogger(__name__)

_LEAST_SHARE = 0.5  # of a band, that the map's channels must cover
_WHOLE = 0.95  # of the image
_LEAST_COVER = 0.1
_LEAST_WIDTH = 3  # pixels of the image in the dish's beam
_NARROW = 1e-3  # of the frequency; only such bands can hold lines or mind a frame


class DishFile:
    """Creating it reads headers only."""

    def __init__(self, source: PathLike, like: formats.Cube) -> None:
        self.cube = cube = formats.open_cube(source)
        self.like = like
        for one in (cube, like):
            if one.coordinates.sky is None:
                raise InputError(f"single_dish needs sky coordinates, which {one.name} lacks")
        if "I" not in cube.stokes and not set(cube.stokes) & set(like.stokes):
            raise InputError(f"{cube.name} holds {', '.join(cube.stokes)}, not Stokes I")
        if (janskys := janskys_per_flux(like.unit)) is None:
            raise InputError(f"single_dish needs a dirty cube in Jy/beam, not in {like.unit}")
        beams = read_beams(cube)
        areas = [BEAM_AREA * beam.major * beam.minor * units.arcsec**2 for beam in beams]
        self._factors = janskys_per_beam(cube, areas) / janskys
        self._shares = self._band_shares()
        self.is_covered = self._shares.sum(axis=1) > 0  # by band
        self._covariances = np.array([beam.covariance(like.pixel_matrix) for beam in beams])
        if FWHM_PER_SIGMA * np.sqrt(np.linalg.eigvalsh(self._covariances).min()) < _LEAST_WIDTH:
            raise InputError(
                f"the beam of {cube.name}, {beams[0].minor:.3g} arcsec, is too narrow for a single "
                f"dish beside the pixels of {like.name}"
            )
        self._check_cover()

    def covariance(self, band: int) -> np.ndarray:
        """Of the beam, in the cube's x and y."""
        shares = self._shares[band] if self.is_covered[band] else self._shares.sum(axis=0)
        return np.average(self._covariances, 0, shares)

    def read(self, stokes: str, band: int) -> np.ndarray:
        """On the map's own pixels, in the cube's flux per beam of the dish."""
        index = self.cube.stokes.index(stokes)
        plane = np.zeros(self.cube.shape[1:])
        weights = np.zeros_like(plane)
        for channel in np.flatnonzero(self._shares[band]).tolist():
            (values,) = self.cube.read(index, float, slice(channel, channel + 1))
            share = self._shares[band, channel] * np.isfinite(values)
            plane += share * self._factors[channel] * np.where(share, values, 0)
            weights += share
        return plane / np.where(weights > 0, weights, np.nan)

    def _band_shares(self) -> np.ndarray:
        """``(band, channel)``, with sums of 1 or 0."""
        cube, like = self.cube, self.like
        if cube.frequencies is None or like.frequencies is None:
            if cube.shape[0] != like.shape[0]:
                raise InputError(
                    f"{cube.name} has {cube.shape[0]} planes and {like.name} {like.shape[0]}, and "
                    "without frequencies they cannot be matched"
                )
            return np.eye(like.shape[0])
        lower, upper = band_edges(like)
        is_narrow = np.median((upper - lower) / like.frequencies) < _NARROW
        if is_narrow:
            spectral = replace(cube.coordinates.spectral, frequencies=self._in_frame_of_cube())
            cube = replace(cube, coordinates=replace(cube.coordinates, spectral=spectral))
        overlaps = band_overlaps(like, cube)
        low, high = band_edges(cube)
        # Of a continuum's band, any part tells the whole.
        least = _LEAST_SHARE * np.minimum(
            upper - lower, np.inf if is_narrow else np.min(high - low)
        )
        is_covered = overlaps.sum(axis=1) >= least
        spans = (
            f"{cube.name} spans {low.min() / 1e6:.9g} to {high.max() / 1e6:.9g} MHz, and the cube "
            f"{lower.min() / 1e6:.9g} to {upper.max() / 1e6:.9g} MHz"
        )
        if not is_covered.any():
            raise InputError(f"the single dish covers none of the bands: {spans}")
        if not is_covered.all():
            logger.warning(
                "the single dish covers only %d of %d bands, and the rest have the array alone: %s",
                *(is_covered.sum(), len(is_covered), spans),
            )
        if is_narrow and np.median(high - low) > 1.5 * np.median(upper - lower):
            logger.warning("the channels of %s are wider than the bands, and blur lines", cube.name)
        return overlaps / np.where(is_covered, overlaps.sum(axis=1), np.inf)[:, None]

    def _in_frame_of_cube(self) -> np.ndarray | None:
        """A site is not known, which leaves a topocentric frame wrong by up to 0.47 km/s."""
        cube, like = self.cube, self.like
        frames = [one.coordinates.spectral.frame_cards.get("SPECSYS") for one in (cube, like)]
        if frames[0] == frames[1] or not all(frames):
            return cube.frequencies
        assert like.coordinates.sky is not None and cube.frequencies is not None
        middle = like.coordinates.sky.pixel_to_world(like.shape[2] // 2, like.shape[1] // 2).icrs
        direction = axes((middle.ra.rad, middle.dec.rad))[2]
        theirs, ours = (
            approach(str(frame), _start(one, str(frame)), np.zeros(3), direction)[0]
            for one, frame in zip((cube, like), frames, strict=True)
        )
        return cube.frequencies * ours / theirs

    def _check_cover(self) -> None:
        cube, like = self.cube, self.like
        grid = np.meshgrid(*(np.linspace(0, n - 1, 33) for n in like.shape[1:]), indexing="ij")
        y, x = pixels_in(cube, like, *grid)
        cover = np.mean((y > -1) & (y < cube.shape[1]) & (x > -1) & (x < cube.shape[2]))
        if cover < _LEAST_COVER:
            raise InputError(
                f"the single dish's map {cube.name} covers {cover:.0%} of the image; check its "
                "coordinates, or choose a smaller image"
            )
        if cover < _WHOLE:
            logger.warning(
                "the single dish's map covers only %.0f%% of the image. Beyond it broad emission "
                "is taken to be absent",
                100 * cover,
            )


def _start(cube: formats.Cube, frame: str) -> np.ndarray:
    """In seconds, as a Measurement Set counts them."""
    if frame not in ("TOPOCENT", "GEOCENTR"):
        return np.zeros(1)
    try:
        return np.array([Time(cube.coordinates.observation["DATE-OBS"], scale="tai").mjd * day])
    except (KeyError, ValueError):
        raise InputError(
            f"{cube.name} is in the frame {frame} and has no DATE-OBS by which to convert it"
        ) from None
