"""Which bands have emission at each place of the support, so that a line keeps to its channels."""

import numpy as np

from muffin_task.operators.smoothing import blur
from muffin_task.operators.tiling import Tiled
from muffin_task.runtime.cold import cold_zeros
from muffin_task.sky.beam import FWHM_PER_SIGMA
from muffin_task.solver.detection.support import SupportFinder, with_whole_islands
from muffin_task.solver.detection.view import View


def support_by_band(
    view: View, model: Tiled, sky: np.ndarray, finder: SupportFinder, only_lines: bool
) -> np.ndarray:
    """Emission is sought once more in the restored cube, which has no sidelobes."""
    observation = view.observation
    if len(observation.all_live) < 2 or not sky.any():
        return np.broadcast_to(sky, view.cube.shape)
    found = finder.find(view, _restored(view, model), only_lines)
    if not only_lines:
        # What most bands show is a continuum, whose outskirts the others have missed by chance.
        within = (found[band][sky] for band in observation.live_bands)
        is_common = np.zeros_like(sky)
        is_common[sky] = 2 * observation.share.add(within, [sky.sum()]) > len(observation.all_live)
        found |= with_whole_islands(is_common, sky)
    found[~observation.live] = True
    found &= sky
    return found


def _restored(view: View, model: Tiled) -> np.ndarray:
    sigma = view.matched.beam / FWHM_PER_SIGMA
    atlas = blur(model.atlas, sigma)
    atlas *= 2 * np.pi * sigma**2
    smooth = Tiled(model.tiling, atlas)
    restored = cold_zeros(view.cube.shape, atlas.dtype)
    view.observation.team.map(
        lambda band: np.add(smooth.plane(band), view.cube[band], out=restored[band]).size,
        view.observation.live_bands,
    )
    return restored
