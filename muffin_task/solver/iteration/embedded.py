"""Components that lie in diffuse emission, and so must be solved for together with it.

The data hardly tell such a component from the pixels under it, so fitting the two in turn would
take for ever. The iteration instead has the variables z = x + Kc and c, where K draws each
component and its derivatives. The data term sees only z, and the priors x = z − Kc. So c takes
over whatever makes the diffuse cube x sparser, or keeps it positive.
"""

import numpy as np

from muffin_task.runtime.share import Share
from muffin_task.sky.components import Components
from muffin_task.sky.stamps import Stamps

# The step of c over that of z. The step condition then needs both shortened by 1 + this.
PACE = 0.5


class Embedded:
    """Amounts c are ``(own band, component, term)``, and add to what is already out of the data."""

    def __init__(
        self,
        components: Components,
        stamps: Stamps,
        free: np.ndarray,
        live: np.ndarray,
        share: Share,
    ) -> None:
        """``free`` marks each one's terms that may change, and ``live`` this rank's bands."""
        self.stamps = stamps
        self.shape = free.shape
        self._share = share
        self._lives = (live[:, None] & components.lives[share.slice])[..., None]
        fluxes = components.fluxes * share.gather(live)[:, None]
        self._norms = np.maximum(np.linalg.norm(fluxes, axis=0), np.finfo(float).tiny)
        self.norm = float(np.linalg.norm(fluxes))
        self._spectra = fluxes / self._norms  # a place and a shape are the same in all bands
        matrix = stamps.matrix()
        gram = abs(matrix @ matrix.T)
        sizes = np.sqrt(gram.diagonal())
        inverse_sizes = free.ravel() / np.where(sizes > 0, sizes, np.inf)
        # By Gershgorin's bound, these steps keep K diag(steps) Kᵀ below the identity.
        crowding = gram @ inverse_sizes
        steps = PACE * inverse_sizes / np.where(crowding > 0, crowding, np.inf)
        self._steps = steps.reshape(free.shape)

    def descend(self, pushes: tuple[np.ndarray, ...], step: float) -> np.ndarray:
        """The change of c under the priors' pushes on x."""
        pulls = sum(np.array([self.stamps.read(image) for image in push]) for push in pushes)
        change = step * self._steps * pulls * self._lives
        change[..., 1:] = self._spectra[self._share.slice, :, None] * self._common(change)
        return change

    def increments(self, amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the fluxes in all bands, and of the places and shapes."""
        return self._share.gather(amounts[..., 0]), self._common(amounts) / self._norms[:, None]

    def _common(self, amounts: np.ndarray) -> np.ndarray:
        return np.sum(self._spectra[..., None] * self._share.gather(amounts[..., 1:]), axis=0)
