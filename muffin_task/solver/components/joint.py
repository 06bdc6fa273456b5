"""The components during a run of the iteration, which adjusts those in diffuse emission."""

import numpy as np
from scipy import ndimage

from muffin_task.operators.tiling import Tiled, Tiling
from muffin_task.sky.components import WIDEST, Components, Stamps
from muffin_task.solver.components.fit import ComponentFit
from muffin_task.solver.data_terms.coupling import coupling
from muffin_task.solver.iteration.embedded import Embedded
from muffin_task.solver.iteration.primal_dual import Iteration

_LONGEST_SHIFT = 0.5


def tiling_for(
    fit: ComponentFit, components: Components, support: np.ndarray, old: Tiling | None = None
) -> Tiling:
    """Boxes around the support and the components within it: the ``old`` ones, if they do."""
    matched = fit.matched
    observation = matched.observation
    if matched.white or observation.periodic:
        return Tiling.whole(observation.shape)  # their data terms reach over the whole image
    covered = observation.share.union(np.logical_or.reduce(support))
    covered |= fit.stamps(components[covered[components.pixels]]).footprint(observation.shape)
    if old is not None and old.holds(covered):
        return old
    # Boxes meet only between epochs, which converges while their coupling is below 1.
    return Tiling.around(covered, apart=coupling(observation, covered) < 1)


class JointSky:
    def __init__(
        self, fit: ComponentFit, components: Components, support: Tiled, movable: bool = True
    ) -> None:
        """``support`` is that of the diffuse cube."""
        self.fit, self.components = fit, components
        observation, (tiling, self.support) = fit.matched.observation, support  # of the data term
        share, valid = observation.share, observation.valid
        inside = tiling.scatter(share.union(np.logical_or.reduce(self.support)))
        if valid is not None and not fit.matched.white:
            # That data term knows nothing of a missing pixel, so no stamp may touch one.
            missing = share.union(np.logical_or.reduce(~valid[observation.live]))
            inside &= ~ndimage.maximum_filter(missing, WIDEST + 1)
        stamps = fit.stamps(components)
        is_held, ways = tiling.locate(stamps.origins, stamps.origins + stamps.lengths)
        self._chosen = chosen = inside[components.pixels] & is_held
        self.embedded: Embedded | None = None
        if chosen.any():
            stamps = Stamps(
                (stamps.origins + ways)[chosen], stamps.lengths[chosen], stamps.taps[chosen]
            )
            movable = movable and not fit.is_pinned
            self.embedded = Embedded(components[chosen], stamps, observation.live, share, movable)
            self.support = self.support | stamps.footprint(tiling.shape)

    def components_after(self, run: Iteration) -> Components:
        if self.embedded is None:
            return self.components
        fluxes, shifts = np.zeros_like(self.components.fluxes), np.zeros((len(self._chosen), 2))
        fluxes[:, self._chosen], shifts[self._chosen] = self.embedded.increments(run.amounts)
        # The slopes stand for a shift only within a fraction of a pixel.
        shifts /= np.maximum(np.hypot(*shifts.T) / _LONGEST_SHIFT, 1)[:, None]
        positions = self.fit.pen.shifted(self.components.positions, shifts)
        return Components(positions, self.components.fluxes + fluxes)
