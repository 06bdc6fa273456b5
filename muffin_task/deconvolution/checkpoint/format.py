"""Format 2: every name that a checkpoint stores. docs/checkpoints.md explains them.

Values are in the user's units. A name listed here keeps its meaning for good; a new one must be
optional on reading.
"""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

from muffin_task.deconvolution.component_table import completed
from muffin_task.deconvolution.protocol import Snapshot
from muffin_task.deconvolution.result import Result
from muffin_task.runtime.state import ByBand, State, unwrap

VERSION = 2

_RESULT_BY_BAND = ("model", "residual", "support")
_RESULT_VALUES = (
    "stop_reason", "deconvolver", "mu", "gamma", "reweighting", "noise_model", "noise",
    "band_weights", "survey_iterations", "history", "cycles", "timings",
)  # fmt: skip
_RESULT_LATER = ("components", "peak_sigma", "warnings", "component_continuum")
_RESULT_LATER_BY_BAND = ("diffuse", "line", "line_mask", "diffuse_continuum")
_MINOR_BY_BAND = ("model", "support", "noise")
_MINOR_VALUES = ("stage", "weights", "history")


@dataclass
class SavedPlane:
    """One polarisation."""

    inputs: dict[str, str] = field(default_factory=dict)  # the fingerprint of each cube
    result: Result | None = None  # final, or without a stop reason that of the last major cycle
    minor_cycle: Snapshot | None = None


@dataclass
class SavedRun:
    # What makes it this run: the "settings", and the "imaging" options or the "cube".
    identity: dict[str, dict[str, Any]] = field(default_factory=dict)
    planes: dict[str, SavedPlane] = field(default_factory=dict)


def encode(run: SavedRun) -> State:
    planes = {
        name: {
            "inputs": plane.inputs,
            "result": plane.result
            and _pick(
                plane.result,
                (*_RESULT_BY_BAND, *_RESULT_LATER_BY_BAND),
                (*_RESULT_VALUES, *_RESULT_LATER),
            ),
            "minor_cycle": plane.minor_cycle
            and _pick(plane.minor_cycle, _MINOR_BY_BAND, _MINOR_VALUES),
            "workspace": plane.minor_cycle and plane.minor_cycle.workspace,
            # The errors' trials start from what the final cycle found.
            "findings": plane.result and plane.result.stop_reason and plane.result._findings,
        }
        for name, plane in run.planes.items()
    }
    return {"identity": run.identity, "code": code_digest(), "planes": planes}


def decode(state: State) -> SavedRun:
    run = SavedRun({name: {**values} for name, values in state["identity"].items()})
    for name, stored in state["planes"].items():
        plane = run.planes[name] = SavedPlane(stored["inputs"])
        if stored["result"] is not None:
            plane.result = decode_result(stored["result"])
            if stored.get("findings") and state["code"] == code_digest():
                plane.result = replace(plane.result, _findings=stored["findings"])
        if (minor := unwrap(stored["minor_cycle"])) is not None:
            plane.minor_cycle = Snapshot(
                **{key: minor[key] for key in (*_MINOR_BY_BAND, *_MINOR_VALUES)},
                workspace=stored["workspace"] if state["code"] == code_digest() else {},
            )
    return run


def decode_result(state: State) -> Result:
    later = [key for key in (*_RESULT_LATER, *_RESULT_LATER_BY_BAND) if key in state]
    fields = {key: unwrap(state[key]) for key in (*_RESULT_BY_BAND, *_RESULT_VALUES, *later)}
    if "components" in fields:
        fields["components"] = completed(fields["components"])
    return Result(**fields)


def _pick(owner: object, by_band: tuple[str, ...], values: tuple[str, ...]) -> State:
    state = {key: getattr(owner, key) for key in (*by_band, *values)}
    return state | {key: ByBand(state[key]) for key in by_band if state[key] is not None}


@cache
def code_digest() -> str:
    """Of the package's source, so that nobody has to remember that a workspace has changed."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
