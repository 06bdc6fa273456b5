"""The moments of lines, along velocity where there is a rest frequency."""

from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light

# The edge of a line's mask, in σ of a beam. A model has no noise, and a higher cut would lose flux.
FAINTEST_LINE = 0.3


class LineAxis(NamedTuple):
    """Of all bands."""

    places: np.ndarray
    widths: np.ndarray
    unit: str  # blank for the bands' own numbers

    @classmethod
    def of(cls, bands: int, frequencies: np.ndarray | None, rest: float | None) -> "LineAxis":
        """Velocities follow the radio convention."""
        places, unit = np.arange(bands, dtype=float), ""
        if frequencies is not None:
            places, unit = frequencies, "Hz"
        if frequencies is not None and rest:
            places, unit = speed_of_light / 1e3 * (1 - frequencies / rest), "km/s"
        # Beside a gap between windows, a band is as wide as its nearer neighbour is far.
        order = np.argsort(places)
        gaps = np.pad(np.diff(places[order]), 1, constant_values=np.inf)
        widths = np.minimum(gaps[:-1], gaps[1:])[np.argsort(order)]
        return cls(places, np.where(np.isfinite(widths), widths, 1.0), unit)

    def units(self, brightness: str) -> tuple[str, str, str]:
        """Of the three moments."""
        return f"{brightness} {self.unit}".strip(), self.unit, self.unit

    @property
    def powers(self) -> np.ndarray:
        """``(3, band)``: the factors whose sums over a spectrum give its `moments`."""
        return self.widths * (self.places - self.places.mean()) ** np.arange(3)[:, None]

    def moments(self, sums: np.ndarray) -> np.ndarray:
        """The integral, the centre and the dispersion; NaN where there is none."""
        with np.errstate(divide="ignore", invalid="ignore"):
            total = np.where(sums[0] != 0, sums[0], np.nan)
            offset = sums[1] / total
            dispersion = np.sqrt((sums[2] / total - offset**2).round(9))
        return np.array([total, self.places.mean() + offset, dispersion])
