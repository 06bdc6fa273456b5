"""Checks, on headers alone, that cubes belong together."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.coordinates import grid_offset
from muffin_task.formats.cube import Cube

_PIXEL_TOLERANCE = 0.05
_CHANNEL_TOLERANCE = 0.1
# Velocity frames differ by up to about 2e-4 of the frequency.
_FREQUENCY_TOLERANCE = 1e-3
# CASA's NAME.tt0, ASKAPsoft's NAME.taylor.0, and the NAME-term0 or NAME-terms of other imagers.
_TAYLOR_NAME = re.compile(r"[._-](tt\d|taylor[._-]?\d|term[_-]?\d|terms(?=\.fits))($|[._-])")


def check_not_taylor_terms(name: str, paths: Iterable[Path]) -> None:
    for path in paths:
        if _TAYLOR_NAME.search(path.name):
            raise InputError(
                f"{name} holds Taylor terms (going by the name {path.name}), not frequency bands; "
                "image a cube, with tclean's specmode='cube' or WSClean's -channels-out"
            )


def check_same_grid(first: Cube, second: Cube) -> None:
    """Require the same image size and, where both have a WCS, the same place on the sky."""
    if first.shape[1:] != second.shape[1:]:
        raise InputError(
            f"the image sizes differ: {first.name} is {first.shape[2]}×{first.shape[1]} pixels "
            f"and {second.name} is {second.shape[2]}×{second.shape[1]}"
        )
    check_same_pixels(first, second)
    if first.coordinates.sky is None or second.coordinates.sky is None:
        return
    offset = grid_offset(first.coordinates.sky, second.coordinates.sky, first.shape[1:])
    if offset > _PIXEL_TOLERANCE:
        apart = f"by up to {offset:.3g} pixels" if np.isfinite(offset) else "altogether"
        raise InputError(f"the sky grids of {first.name} and {second.name} differ {apart}")


def check_same_pixels(first: Cube, second: Cube) -> None:
    """Require pixels of the same size and orientation, where both have a WCS."""
    ours, theirs = first.pixel_matrix, second.pixel_matrix
    if ours is None or theirs is None:
        return
    mismatch = np.abs(np.linalg.solve(ours, theirs) - np.eye(2)).max()
    if mismatch * max(first.shape[1:]) / 2 <= _PIXEL_TOLERANCE:
        return
    sizes = ["{:.6g}×{:.6g} arcsec".format(*np.hypot(*matrix)) for matrix in (ours, theirs)]
    if sizes[0] == sizes[1]:
        raise InputError(f"the pixel grids of {first.name} and {second.name} differ in orientation")
    raise InputError(
        f"the pixel sizes differ: {sizes[0]} in {first.name} and {sizes[1]} in {second.name}"
    )


def check_same_bands(first: Cube, second: Cube) -> None:
    """Require as many bands and, where both are known, the same frequencies."""
    if first.shape[0] != second.shape[0]:
        raise InputError(
            f"the numbers of bands differ: {first.shape[0]} in {first.name} "
            f"and {second.shape[0]} in {second.name}"
        )
    ours, theirs = first.frequencies, second.frequencies
    if ours is None or theirs is None:
        return
    gaps = np.concatenate([[np.inf], np.abs(np.diff(ours)), [np.inf]])
    spacing = np.minimum(gaps[:-1], gaps[1:])
    tolerance = np.minimum(_CHANNEL_TOLERANCE * spacing, _FREQUENCY_TOLERANCE * ours)
    tolerance += first.coordinates.spectral.slack + second.coordinates.spectral.slack
    differing = np.flatnonzero(np.abs(ours - theirs) > tolerance)
    if differing.size:
        band = differing[0]
        raise InputError(
            f"the frequencies differ: band {band} is at {ours[band] / 1e6:.12g} MHz in "
            f"{first.name} and at {theirs[band] / 1e6:.12g} MHz in {second.name}"
        )
