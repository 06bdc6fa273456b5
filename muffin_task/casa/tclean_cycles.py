"""Major cycles by CASA's gridders, through ``tclean(niter=0)``."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task import formats
from muffin_task.casa.parameters import Values, listed
from muffin_task.errors import InputError
from muffin_task.formats.casa_image.writer import write_like
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.options.imaging import Imaging
from muffin_task.visibilities.bands import DEFAULT_COUNT
from muffin_task.visibilities.dataset import open_sets, suggest_cell
from muffin_task.visibilities.spectral_frame import channels_of


class Tclean:
    """Creating it makes the dirty cube and the PSF under ``name``."""

    def __init__(self, name: str, values: Values, imaging: Imaging) -> None:
        try:
            from casatasks import tclean
        except ImportError as error:
            raise InputError("majorcycle 'tclean' needs casatasks; 'builtin' does not") from error
        self._tclean, self._name = tclean, name
        self._arguments = _arguments(values, imaging) | {
            "imagename": name,
            "niter": 0,
            "restoration": False,
        }
        self._run()

    def residual(
        self, model: np.ndarray, diffuse: np.ndarray | None = None, *, save_model: bool = False
    ) -> np.ndarray:
        """tclean predicts all channels of a band from one plane, so ``diffuse`` is of no use."""
        residual, path = (Path(f"{self._name}.{kind}") for kind in ("residual", "model"))
        shutil.rmtree(path, ignore_errors=True)
        write_like(path, residual, [model], "Jy/pixel")
        self._run(calcpsf=False, restart=True, savemodel="modelcolumn" if save_model else "none")
        return formats.open_cube(residual).read(0, model.dtype)

    def _run(self, **changes: Any) -> None:
        try:
            self._tclean(**self._arguments | changes)
        except (RuntimeError, AssertionError) as error:
            raise InputError(f"tclean failed: {error}") from error


def _arguments(values: Values, imaging: Imaging) -> dict[str, Any]:
    passed = (
        "field",
        "spw",
        "uvrange",
        "weighting",
        "gridder",
        "wprojplanes",
        "phasecenter",
        "pblimit",
        "start",
        "width",
    )
    arguments = {name: values[name] for name in passed}
    arguments |= {
        "vis": listed(values["vis"]),
        "imsize": list(imaging.shape[::-1]),
        "cell": f"{imaging.cell}arcsec",
        "nchan": imaging.nchan or -1,
        "robust": imaging.robust or 0.0,
        "datacolumn": values["datacolumn"].lower().removesuffix("_data") or "corrected",
        "specmode": "cube",
        # The default, linear, blanks channels at the edges of windows.
        "interpolation": "nearest",
    }
    has_grid = bool(listed(values["start"]) or listed(values["width"]))
    if imaging.cell is None or not has_grid:
        sets = open_sets(arguments["vis"], imaging)
        arguments["cell"] = f"{imaging.cell or suggest_cell(sets)}arcsec"
        arguments |= {} if has_grid else _even_bands(sets, imaging.nchan)
    return arguments


def _even_bands(sets: Sequence[MeasurementSet], count: int | None) -> dict[str, Any]:
    """That span the selected channels, in the data's own frame."""
    centres, widths = channels_of(sets)
    count = count or min(DEFAULT_COUNT, len(np.unique(centres)))
    low, high = np.min(centres - widths / 2), np.max(centres + widths / 2)
    width = (high - low) / count
    return {
        "specmode": "cubedata",
        "nchan": count,
        "start": f"{low + width / 2}Hz",
        "width": f"{width}Hz",
    }
