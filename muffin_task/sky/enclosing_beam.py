"""The common beam: a small one to which every beam of a set can be smoothed."""

import logging
import warnings
from collections.abc import Iterable

import numpy as np

from muffin_task.errors import InputError
from muffin_task.sky.beam import Beam

logger = logging.getLogger(__name__)


def common_beam(beams: Iterable[Beam | None]) -> Beam:
    """Enclose the beams, leaving out the None of flagged bands."""
    distinct = list(dict.fromkeys(beam for beam in beams if beam is not None))
    if not distinct:
        raise InputError("every band is flagged, so there is no common beam")
    largest = max(distinct, key=_area)
    if _growth_to_enclose(largest, distinct) <= 1 + 1e-12:
        return largest
    # radio-beam's answer is approximate and can fall short, so each candidate is scaled to fit.
    candidates = [largest, Beam(1, 1), *_radio_beam_estimate(distinct)]
    return min((_scaled(c, _growth_to_enclose(c, distinct)) for c in candidates), key=_area)


def _radio_beam_estimate(beams: list[Beam]) -> list[Beam]:
    """radio-beam's common beam, up to a scale; nothing where its search fails."""
    # Imported here because it is slow to load, and most runs never need it.
    from astropy import units
    from radio_beam import Beams
    from radio_beam.commonbeam import common_manybeams_mve
    from radio_beam.utils import BeamError

    # Its tolerances are absolute, so milliarcsecond beams are brought to a size it suits.
    unit = units.deg / max(beam.major for beam in beams)
    majors, minors, angles = np.array([(b.major, b.minor, b.angle) for b in beams]).T
    scaled = Beams((majors * unit).to("deg"), (minors * unit).to("deg"), angles * units.deg)
    for tolerance in (1e-4, 1e-3):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = common_manybeams_mve(scaled, tolerance=tolerance, epsilon=10 * tolerance)
            return [Beam(*(float(q.to_value("deg")) for q in (found.major, found.minor, found.pa)))]
        except (BeamError, ValueError, RuntimeError) as error:
            logger.debug("radio-beam found no common beam at tolerance %g: %s", tolerance, error)
    return []


def _growth_to_enclose(outer: Beam, beams: list[Beam]) -> float:
    """The factor on the widths of `outer` with which it just encloses every beam."""
    whiten = np.linalg.inv(np.linalg.cholesky(outer.covariance()))
    relative = whiten @ np.array([beam.covariance() for beam in beams]) @ whiten.T
    return float(np.sqrt(np.linalg.eigvalsh(relative).max()))


def _scaled(beam: Beam, factor: float) -> Beam:
    # The margin keeps the beam enclosing after a beam table rounds the others to float32.
    return Beam.from_covariance(beam.covariance() * (factor * (1 + 1e-6)) ** 2)


def _area(beam: Beam) -> float:
    return beam.major * beam.minor
