"""Restoring beams and restored images, on arrays.

The geometry is a `pixel_matrix`: the 2×2 matrix from steps of (x, y) pixels to (east, north)
arcseconds. With None in its place, sizes are in pixels, north is +y and east is −x.
"""

from muffin_task.sky.beam import Beam
from muffin_task.sky.beam_choice import BeamChoice, choose_beams, parse_beam
from muffin_task.sky.beam_fit import fit_beams
from muffin_task.sky.enclosing_beam import common_beam
from muffin_task.sky.restoring import (
    convolve_with_beam,
    restore,
    restored_parts,
    warn_of_narrow_beams,
)

__all__ = [
    "Beam",
    "BeamChoice",
    "choose_beams",
    "common_beam",
    "convolve_with_beam",
    "fit_beams",
    "parse_beam",
    "restore",
    "restored_parts",
    "warn_of_narrow_beams",
]
