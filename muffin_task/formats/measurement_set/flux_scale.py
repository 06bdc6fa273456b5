"""From the unit and the convention of a column to janskys of Stokes parameters."""

import logging
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy.constants import Boltzmann, speed_of_light

from muffin_task.formats.brightness import janskys_per_flux
from muffin_task.formats.measurement_set.subtables import Window

logger = logging.getLogger(__name__)

_KELVIN_STERADIANS = re.compile(r"(m?)K[ .*·]*(?:sr|str|ster\w*)")
_JANSKY = 1e-26
_LAST_STOKES = 4  # of casacore's numbers; higher ones are products of two feeds


class FluxScale:
    def __init__(self, path: Path, main: Any, column: str) -> None:
        keywords = main.getcolkeywords(column)
        unit = keywords.get("QuantumUnits", keywords.get("UNIT", ""))
        unit = str(next(iter(np.ravel(unit)), "")).strip()
        # pyuvdata's mark for I = XX + YY, where we and CASA take their mean.
        self._is_sum = str(main.getkeywords().get("pyuvdata_polconv")).lower() == "sum"
        self._kelvins = _KELVIN_STERADIANS.fullmatch(unit)
        self._factor = janskys_per_flux(unit) or 1.0
        if self._kelvins:
            self._factor = 1e-3 if self._kelvins[1] else 1.0
            logger.info("%s of %s is converted from %s to Jy", column, path, unit)
        elif janskys_per_flux(unit) is None:
            logger.warning(
                "the unit of %s of %s is %r, so what the images call Jy is not", column, path, unit
            )

    def janskys(self, window: Window, wanted: np.ndarray) -> np.ndarray:
        """For a value of 1, in each of those selected channels."""
        is_halved = self._is_sum and min(window.correlations) > _LAST_STOKES
        factors = np.full(len(wanted), self._factor * (2 if is_halved else 1))
        if self._kelvins:
            wavelengths = speed_of_light / window.frequencies[wanted]
            factors *= 2 * Boltzmann / wavelengths**2 / _JANSKY
        return factors
