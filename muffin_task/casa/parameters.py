"""From the task's parameters, in CASA's spellings, to our options."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from muffin_task.options.imaging import Imaging
from muffin_task.options.kinds import names_of
from muffin_task.options.settings import Settings
from muffin_task.options.spelling import spelled
from muffin_task.runtime.team import available_cores

Values = Mapping[str, Any]

CASA_NAMES = {"start_model": "startmodel", "data_column": "datacolumn", "save_model": "savemodel"}
_UNSET = {"nsigma": 0, "threads": 0, "ranks": 0, "nchan": -1}


def settings_of(values: Values) -> Settings:
    """Without the mask and the starting model, which need the image."""
    options = _given(Settings, values, without=("mask", "start_model"))
    if not options["niter"]:
        del options["niter"]  # the caller then only restores
    if values["parallel"]:
        options.setdefault("ranks", available_cores())
    return Settings(**options)


def imaging_of(values: Values) -> Imaging:
    options = _given(Imaging, values, without=("save_model", "cell"))
    if values["weighting"] != "briggs":
        options.pop("robust", None)
    if not values["niter"]:
        options["nmajor"] = 0
    if sides := [_with_arcsec(side) for side in listed(values["cell"])]:
        options["cell"] = sides[0] if len(sides) == 1 else sides
    return Imaging(
        **options,
        save_model=values["savemodel"] == "modelcolumn",
    )


def beam_of(values: Values) -> str:
    """As the command line spells it."""
    return ",".join(map(spelled, listed(values.get("restoringbeam", "")))) or "fit"


def listed(value: Any) -> list[Any]:
    """CASA takes a value or a list of them alike, and '' for none."""
    is_list = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim)
    items = list(value) if is_list else [value]
    return [
        os.fspath(item) if isinstance(item, os.PathLike) else item
        for item in items
        if not (isinstance(item, str) and not item)
    ]


def _with_arcsec(side: Any) -> Any:
    """A plain number is in arcseconds, as for tclean."""
    try:
        return f"{float(side)}arcsec"
    except (TypeError, ValueError):
        return side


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
