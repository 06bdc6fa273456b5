"""Major cycles by CASA's gridders, through ``tclean(niter=0)``."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task import formats
from muffin_task.casa.gridder_choice import MOSAIC_GRIDDERS, PLAIN_GRIDDERS, TUNING
from muffin_task.casa.parameters import LINE_MODES, SELECTIONS, Values, cell_of, listed
from muffin_task.errors import InputError
from muffin_task.formats.casa_image.writer import write_like
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.options.imaging import Imaging
from muffin_task.options.spelling import spelled
from muffin_task.sky.model import SkyModel
from muffin_task.visibilities.dataset import suggest_cell
from muffin_task.visibilities.spectral.bands import DEFAULT_COUNT, distinct_channels
from muffin_task.visibilities.spectral.spectral_frame import channels_of

_PASSED = (
    "observation", "phasecenter", "stokes", "projection", "start", "width", "outframe", "veltype",
    "restfreq", "perchanweightdensity", "gridder", "vptable", "mosweight", "usepointing", "pblimit",
    "weighting", "robust", "npixels", *TUNING,
)  # fmt: skip


class Tclean:
    """Creating it makes the dirty cube and the PSF under ``name``."""

    def __init__(
        self, name: str, values: Values, selection: Imaging, sets: Sequence[MeasurementSet]
    ) -> None:
        self._residual, self._model = Path(f"{name}.residual"), Path(f"{name}.model")
        self._arguments = _arguments(values, selection, sets) | {
            "imagename": name,
            "niter": 0,
            "restoration": False,
        }
        self._run()

    def residual(self, index: int, sky: SkyModel, _: object) -> np.ndarray:
        """Of one polarisation. tclean takes a band as flat, and predicts from pixels alone."""
        model = sky.pixels
        cube = formats.open_cube(self._residual)
        self._predict([model * (n == index) for n in range(len(cube.stokes))], "none")
        return cube.read(index, model.dtype)

    def save(self, models: Sequence[np.ndarray]) -> None:
        self._predict(models, "modelcolumn")

    def _predict(self, models: Sequence[np.ndarray], savemodel: str) -> None:
        shutil.rmtree(self._model, ignore_errors=True)
        write_like(self._model, self._residual, models, "Jy/pixel")
        self._run(calcpsf=False, restart=True, savemodel=savemodel)

    def _run(self, **changes: Any) -> None:
        from casatasks import tclean

        try:
            tclean(**self._arguments | changes)
        except (RuntimeError, AssertionError, ValueError) as error:
            raise InputError(f"tclean failed: {error}") from error
        if not self._residual.exists():
            raise InputError("tclean made no image; CASA's log says why")


def _arguments(
    values: Values, selection: Imaging, sets: Sequence[MeasurementSet]
) -> dict[str, Any]:
    # The default, linear, blanks channels at the edges of windows.
    arguments: dict[str, Any] = {"interpolation": "nearest"}
    arguments |= {name: values[name] for name in _PASSED if listed(values[name])}
    for name in SELECTIONS:
        if isinstance(value := getattr(selection, name) or "", tuple):
            value = list(value) if len(value) == len(sets) else ",".join(filter(None, value))
        arguments[name] = value
    if values["weighting"] == "briggsabs" and listed(values["noise"]):
        arguments["noise"] = values["noise"]
    sets, mode = [ms for ms in sets if ms.parts], values["specmode"]
    arguments |= {
        "vis": listed(values["vis"]),
        "imsize": list(selection.shape[::-1]),
        "cell": [f"{Imaging(cell=side).cell}arcsec" for side in cell_of(values)]
        or f"{suggest_cell(sets)}arcsec",
        "uvtaper": list(map(spelled, listed(values["uvtaper"]))),
        "nchan": selection.nchan or -1,
        "datacolumn": values["datacolumn"].lower().removesuffix("_data") or "corrected",
        "specmode": mode if mode in LINE_MODES else "cube",
    }
    if mode in LINE_MODES or arguments.keys() & {"start", "width"}:
        return arguments
    if arguments.keys() & {"restfreq", "outframe"}:
        return arguments | (_even_bands(sets, selection.nchan) if selection.nchan else {})
    # A-projection fails on cubedata, which names no frame.
    if values["gridder"].lower() in (*PLAIN_GRIDDERS, *MOSAIC_GRIDDERS):
        arguments["specmode"] = "cubedata"
    return arguments | _even_bands(sets, selection.nchan)


def _even_bands(sets: Sequence[MeasurementSet], count: int | None) -> dict[str, Any]:
    """That span the selected channels."""
    centres, widths = channels_of(sets)
    count = count or min(DEFAULT_COUNT, len(distinct_channels(centres, widths)[0]))
    low, high = np.min(centres - widths / 2), np.max(centres + widths / 2)
    width = (high - low) / count
    return {"nchan": count, "start": f"{low + width / 2}Hz", "width": f"{width}Hz"}
