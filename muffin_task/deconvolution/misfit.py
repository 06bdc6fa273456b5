"""How the visibilities stand to the thermal noise and to a model, and what that says of them."""

from typing import NamedTuple

import numpy as np

from muffin_task.runtime.share import Share

_WILD = 12.0  # times the noise's power, which noise exceeds in one sample of 160,000
_RARE = 0.1  # of the samples; wild ones that are more common are no interference
_DOUBT = 0.03  # of the thermal power, which is itself only measured
_SIGNIFICANT = 5.0  # σ


class Misfit(NamedTuple):
    """Sums over some samples. Powers are in units of the thermal one."""

    samples: float = 0.0
    residual: float = 0.0
    model: float = 0.0
    wild_samples: float = 0.0  # whose residual is beyond the noise, and beyond any error of gain
    wild_residual: float = 0.0

    @classmethod
    def of(cls, residual: np.ndarray, model: np.ndarray) -> "Misfit":
        """From each sample's powers."""
        is_wild = residual > np.maximum(_WILD, model)
        sums = len(residual), residual.sum(), model.sum(), is_wild.sum(), residual[is_wild].sum()
        return cls(*map(float, sums))

    def plus(self, other: "Misfit") -> "Misfit":
        return Misfit(*np.add(self, other).tolist())

    @property
    def excess(self) -> float:
        """The residual's power beyond the thermal one, or 0 if that could be chance."""
        excess = self.residual - self.samples
        chance = _SIGNIFICANT * self.samples**0.5 + _DOUBT * self.samples
        return excess if excess > chance else 0.0

    @property
    def gain_error(self) -> float:
        """The rms error of a baseline's gain, if that were the cause of the excess."""
        return (self.excess / self.model) ** 0.5 if self.model else np.inf * bool(self.excess)

    @property
    def is_unexplained(self) -> bool:
        """Whether the model is less than what it leaves, wild samples apart."""
        return self.excess - self.wild_residual > self.model

    @property
    def is_interference(self) -> bool:
        """Whether a few samples hold most of the excess."""
        is_rare = self.wild_samples < _RARE * self.samples
        return is_rare and 0 < self.excess < 2 * self.wild_residual


class Audit(NamedTuple):
    """Of this rank's bands."""

    thermal: np.ndarray  # the rms that it leaves in the image; NaN if that is not known
    misfits: list[Misfit]
    shortest: np.ndarray  # (baseline, 2): a few of them, in cycles a pixel along y and x
    is_self_calibrated: bool = False

    def total(self, share: Share, counted: np.ndarray) -> Misfit:
        """Over those of all bands."""
        sums = share.gather(np.reshape(self.misfits, (-1, len(Misfit._fields))))
        return Misfit(*sums[counted].sum(axis=0).tolist())
