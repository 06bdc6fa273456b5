"""The components during a run of the iteration, which adjusts those in diffuse emission."""

import numpy as np
from scipy import ndimage

from muffin_task.sky.components import WIDEST, Components
from muffin_task.solver.components.fit import ComponentFit
from muffin_task.solver.iteration.embedded import Embedded
from muffin_task.solver.iteration.primal_dual import Iteration

_LONGEST_SHIFT = 0.5


class JointSky:
    def __init__(
        self, fit: ComponentFit, components: Components, support: np.ndarray, movable: bool = True
    ) -> None:
        """``support`` is that of the diffuse cube."""
        self.fit, self.components = fit, components
        observation = fit.matched.observation
        share, valid = observation.share, observation.valid
        inside = share.union(np.logical_or.reduce(support))
        if valid is not None and not fit.matched.white:
            # That data term knows nothing of a missing pixel, so no stamp may touch one.
            missing = share.union(np.logical_or.reduce(~valid[observation.live]))
            inside &= ~ndimage.maximum_filter(missing, WIDEST + 1)
        self._chosen = inside[components.pixels]
        self.embedded: Embedded | None = None
        self.support = support  # of the data term
        if self._chosen.any():
            stamps = fit.stamps(components[self._chosen])
            self.embedded = Embedded(
                components[self._chosen],
                stamps,
                observation.live,
                share,
                movable and not fit.is_pinned,
            )
            self.support = support | stamps.footprint(observation.shape)

    def components_after(self, run: Iteration) -> Components:
        if self.embedded is None:
            return self.components
        fluxes, shifts = np.zeros_like(self.components.fluxes), np.zeros((len(self._chosen), 2))
        fluxes[:, self._chosen], shifts[self._chosen] = self.embedded.increments(run.amounts)
        # The slopes stand for a shift only within a fraction of a pixel.
        shifts /= np.maximum(np.hypot(*shifts.T) / _LONGEST_SHIFT, 1)[:, None]
        positions = self.fit.pen.shifted(self.components.positions, shifts)
        return Components(positions, self.components.fluxes + fluxes)
