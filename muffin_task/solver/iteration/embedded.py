"""Components that lie in diffuse emission, and so must be solved for together with it.

The data hardly tell such a component from the pixels under it, so fitting the two in turn would
take for ever. The iteration instead has the variables z = x + Kc and c, where K draws each
component and its two slopes. The data term sees only z, and the priors x = z − Kc. So c takes over
whatever makes the diffuse cube x sparser, or keeps it positive.
"""

import numpy as np

from muffin_task.runtime.share import Share
from muffin_task.sky.components import Components, Stamps

# The step of c over that of z. The step condition then needs both shortened by 1 + this.
PACE = 0.5


class Embedded:
    """Amounts c are ``(own band, component, 3)``, and add to what is already out of the data."""

    def __init__(
        self, components: Components, stamps: Stamps, live: np.ndarray, share: Share, movable: bool
    ) -> None:
        """``live`` marks this rank's bands that have data."""
        self.stamps, self.count, self._share = stamps, len(components), share
        self._live = live[:, None]
        fluxes = components.fluxes * share.gather(live)[:, None]
        self._norms = np.maximum(np.linalg.norm(fluxes, axis=0), np.finfo(float).tiny)
        self.norm = float(np.linalg.norm(fluxes))
        self._spectra = movable * fluxes / self._norms  # a shift is the same in all bands
        near = np.abs(stamps.origins[:, None] - stamps.origins).max(axis=2) < stamps.taps.shape[-1]
        first, second = np.nonzero(near)
        gram = stamps.overlaps(first, second, np.ones((1, 1, 1)))[0]
        sizes = np.sqrt(np.einsum("kii->ki", gram[first == second]))
        sizes[sizes == 0] = np.inf
        # By Gershgorin's bound, these steps keep K diag(steps) Kᵀ below the identity.
        crowding = np.zeros_like(sizes)
        np.add.at(crowding, first, np.sum(np.abs(gram) / sizes[second][:, None], axis=2))
        self._steps = PACE / np.where(crowding > 0, crowding, np.inf) / sizes

    def descend(self, pushes: tuple[np.ndarray, ...], step: float) -> np.ndarray:
        """The change of c under the priors' pushes on x."""
        pulls = sum(np.array([self.stamps.read(image) for image in push]) for push in pushes)
        change = step * self._steps * pulls * self._live[..., None]
        change[..., 1:] = self._spectra[self._share.slice, :, None] * self._common(change)
        return change

    def increments(self, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the fluxes in all bands, and of the positions."""
        return self._share.gather(amounts[..., 0]), self._common(amounts) / self._norms[:, None]

    def _common(self, amounts: np.ndarray) -> np.ndarray:
        return np.sum(self._spectra[..., None] * self._share.gather(amounts[..., 1:]), axis=0)
