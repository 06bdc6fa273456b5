"""From the task's parameters, in CASA's spellings, to our options."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from muffin_task.casa.outlier_file import read_places
from muffin_task.options.imaging import Imaging
from muffin_task.options.kinds import names_of
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings
from muffin_task.options.spelling import is_quantity, spelled
from muffin_task.runtime.limits import available_cores

Values = Mapping[str, Any]

CASA_NAMES = {
    "start_model": "startmodel",
    "data_column": "datacolumn",
    "save_model": "savemodel",
    "taper": "uvtaper",
}
SELECTIONS = ("field", "spw", "uvrange", "timerange", "scan", "antenna", "intent")
CONTINUUM_MODES, LINE_MODES = ("mfs", "cont", "mvc"), ("cube", "cubedata", "cubesource")
_UNSET = {"nsigma": 0, "threads": 0, "ranks": 0, "nchan": -1}
_ENDLESS = 10**6  # major cycles; the loop ends once one gains less than 1%


def settings_of(values: Values) -> Settings:
    """Without the mask and the starting model, which need the image."""
    options = _given(Settings, values, without=("mask", "start_model"))
    if not options["niter"]:
        del options["niter"]  # the caller then only restores
    if values["deconvolver"] != "msmfs":
        options["deconvolver"] = "muffin"
        del options["nterms"]
    if values["weighting"] == "briggsabs":
        options.pop("noise", None)  # it is then tclean's
    if values["parallel"]:
        options.setdefault("ranks", available_cores())
    return Settings(**options)


def selection_of(values: Values) -> Imaging:
    """The part of `imaging_of` that holds for tclean's gridders too."""
    options = _given(Imaging, values, without=())
    column = values["datacolumn"]
    nmajor = _ENDLESS if values["nmajor"] == -1 else values["nmajor"]
    return Imaging(
        **{name: options[name] for name in (*SELECTIONS, "imsize", "nchan") if name in options},
        data_column=None if column.lower() in ("", "corrected") else column,
        nmajor=nmajor if values["niter"] else 0,
        save_model=values["savemodel"] != "none",
    )


def imaging_of(values: Values) -> Imaging:
    options = _given(Imaging, values, without=("save_model", "data_column", "nmajor", "cell"))
    if not values["weighting"].startswith("briggs"):
        options.pop("robust", None)
    if sides := cell_of(values):
        options["cell"] = sides[0] if len(sides) == 1 else sides
    if "taper" in options:
        taper = listed(options["taper"])
        options["taper"] = [_with_unit(width, "lambda") for width in taper[:2]] + taper[2:]
    if values["specmode"] in LINE_MODES and not options.keys() & {"start", "width"}:
        options["width"] = "1"  # or nchan bands would span all data
    if values["outlierfile"]:
        options["outside_at"] = read_places(values["outlierfile"])
    return replace(selection_of(values), **options)


def cell_of(values: Values) -> list[Any]:
    return [_with_unit(side, "arcsec") for side in listed(values["cell"])]


def terms_of(values: Values) -> int:
    """Those of the continuum, if one is wanted."""
    if values["deconvolver"] == "mtmfs":
        return Settings(deconvolver="msmfs", nterms=values["nterms"]).nterms
    return int(values["specmode"] in CONTINUUM_MODES)


def outputs_of(values: Values) -> OutputOptions:
    beam = ",".join(map(spelled, listed(values.get("restoringbeam", "")))) or "fit"
    given = {name: values[name] for name in ("errors", "regions", "single_dish") if values[name]}
    if values["single_dish_weight"] != 1:
        given["single_dish_weight"] = values["single_dish_weight"]
    return OutputOptions(beam=beam, **given)


def listed(value: Any) -> list[Any]:
    """CASA takes a value or a list of them alike, and '' for none."""
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)
    items = list(value) if is_list else [value]
    return [
        os.fspath(item) if isinstance(item, os.PathLike) else item
        for item in items
        if not (isinstance(item, str) and not item)
    ]


def _with_unit(size: Any, unit: str) -> Any:
    """That in which tclean takes a plain number."""
    try:
        return size if is_quantity(size) else f"{float(size)}{unit}"
    except (TypeError, ValueError):
        return size


def _given(owner: Any, values: Values, without: tuple[str, ...]) -> dict[str, Any]:
    options = {}
    for name in names_of(owner):
        value = values.get(CASA_NAMES.get(name, name), "")
        if (
            name not in without
            and listed(value)
            and not (name in _UNSET and np.array_equal(value, _UNSET[name]))
        ):
            options[name] = value
    return options
