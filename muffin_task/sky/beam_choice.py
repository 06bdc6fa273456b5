"""The user's choice of restoring beam."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from muffin_task.errors import InputError
from muffin_task.options.spelling import ARCSEC_PER_UNIT, split_list, split_quantity
from muffin_task.sky.beam import FWHM_PER_SIGMA, Beam
from muffin_task.sky.enclosing_beam import common_beam

BeamChoice = Literal["fit", "common"] | Beam

_FORMS = "use fit, common, or sizes such as 6arcsec, 6arcsec,4arcsec,30deg or 3pix"


def parse_beam(
    text: str, pixel_matrix: np.ndarray | None, image_shape: Sequence[int]
) -> BeamChoice:
    """Read "fit", "common" or ``MAJOR[,MINOR[,ANGLE]]`` for images of shape ``(y, x)``."""
    spelled = text.strip().lower()
    if spelled == "fit":
        return "fit"
    if spelled == "common":
        return "common"
    try:
        beam = _given_beam(spelled, pixel_matrix)
    except InputError as error:
        raise InputError(f"invalid beam {text!r}: {error}") from None
    with np.errstate(over="ignore", invalid="ignore"):
        extent = FWHM_PER_SIGMA * np.sqrt(np.diag(beam.covariance(pixel_matrix)))
    if not 0.01 <= extent.min() <= extent.max() <= max(image_shape):
        raise InputError(
            f"invalid beam {text!r}: it spans {extent[0]:.3g}×{extent[1]:.3g} pixels of an image "
            f"of {image_shape[-1]}×{image_shape[-2]}"
        )
    return beam


def choose_beams(choice: BeamChoice, fitted: Sequence[Beam | None]) -> list[Beam | None]:
    """The restoring beam of each band; a flagged band keeps its None."""
    if choice == "fit" or not any(fitted):
        return list(fitted)
    target = choice if isinstance(choice, Beam) else common_beam(fitted)
    return [None if beam is None else target for beam in fitted]


def _given_beam(text: str, pixel_matrix: np.ndarray | None) -> Beam:
    parts = [_quantity(part) for part in split_list(text, sizes=True)]
    if len(parts) > 3:
        raise InputError(_FORMS)
    major, major_unit = parts[0]
    minor, minor_unit = parts[1] if len(parts) > 1 else parts[0]
    if re.match(r"[\d.\s]+[x×]", text):
        major_unit = minor_unit  # as in 6x4arcsec; 6,4arcsec could hold a decimal comma
    angle, angle_unit = parts[2] if len(parts) > 2 else (0.0, "deg")
    degrees = ARCSEC_PER_UNIT.get(angle_unit or "deg", 0) / 3600
    if degrees < 1:
        raise InputError("the position angle must be in deg or rad")
    angle *= degrees

    if {major_unit, minor_unit} <= {"px", "pix", "pixel", "pixels"}:
        beam = Beam(major, minor, angle)
        if pixel_matrix is None:
            return beam
        arcsec = float(np.sqrt(abs(np.linalg.det(pixel_matrix))))
        return Beam(major * arcsec, minor * arcsec, angle)
    if not {major_unit, minor_unit} <= set(ARCSEC_PER_UNIT):
        raise InputError("both widths must be in pix, or in an angle such as mas, arcsec or arcmin")
    if pixel_matrix is None:
        raise InputError("the image has no sky coordinates, so give it in pixels, as in 3pix")
    return Beam(major * ARCSEC_PER_UNIT[major_unit], minor * ARCSEC_PER_UNIT[minor_unit], angle)


def _quantity(text: str) -> tuple[float, str]:
    try:
        return split_quantity(text)
    except ValueError:
        raise InputError(_FORMS) from None
