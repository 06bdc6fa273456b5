"""The components during a run of the iteration, which adjusts those in diffuse emission."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from muffin_task.operators.tiling import Tiled, Tiling
from muffin_task.sky.components import Components
from muffin_task.sky.pen import WIDEST
from muffin_task.solver.components.fit import ComponentFit
from muffin_task.solver.components.matched_filter import BROADEST
from muffin_task.solver.data_terms.coupling import coupling
from muffin_task.solver.iteration.embedded import Embedded
from muffin_task.solver.iteration.primal_dual import Iteration

_LONGEST_STEP = 0.5  # pixels, or their squares; within that, the derivatives stand for a change


def tiling_for(
    fit: ComponentFit, components: Components, support: np.ndarray, old: Tiling | None = None
) -> Tiling:
    """Boxes around the support and the components within it: the ``old`` ones, if they do."""
    matched = fit.matched
    observation = matched.observation
    if matched.white or observation.periodic:
        return Tiling.whole(observation.shape)  # their data terms reach over the whole image
    covered = observation.share.union(np.logical_or.reduce(support))
    covered |= fit.pen.stamps(components[covered[components.pixels]]).footprint(observation.shape)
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
        observation, tiling = fit.matched.observation, support.tiling
        self.support = support.atlas  # of the data term
        share, valid = observation.share, observation.valid
        inside = tiling.scatter(share.union(np.logical_or.reduce(self.support)))
        if valid is not None and not fit.matched.white:
            # That data term knows nothing of a missing pixel, so no stamp may touch one.
            missing = share.union(np.logical_or.reduce(~valid[observation.live]))
            inside &= ~ndimage.maximum_filter(missing, WIDEST + 1)
        is_held, ways = tiling.locate(*fit.pen.boxes(components))
        self._chosen = chosen = inside[components.pixels] & is_held
        self.embedded: Embedded | None = None
        if chosen.any():
            free = fit.freedom(components[chosen]) & movable
            free = np.column_stack([np.ones(len(free), bool), free[:, free.any(axis=0)]])
            stamps = fit.pen.stamps(components[chosen], free.shape[1]).moved(ways[chosen])
            self.embedded = Embedded(components[chosen], stamps, free, observation.live, share)
            self.support = self.support | stamps.footprint(tiling.shape)

    def components_after(self, run: Iteration) -> Components:
        if self.embedded is None:
            return self.components
        embedded = self.components[self._chosen]
        fluxes, steps = self.embedded.increments(run.amounts)
        embedded = replace(embedded, fluxes=embedded.fluxes + fluxes)
        if steps.size:
            steps = np.pad(steps, ((0, 0), (0, 5 - steps.shape[1])))
            steps /= np.maximum(np.linalg.norm(steps, axis=1) / _LONGEST_STEP, 1)[:, None]
            embedded = self.fit.pen.moved(embedded, steps, BROADEST * self.fit.matched.beam)
        return self.components.replaced(self._chosen, embedded)
