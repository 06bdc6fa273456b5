"""What one major cycle leaves to the next, as an attribute of the model that it returns.

So it goes wherever the model does, on Dask too. It is plain text, which any file format can keep,
and it counts only for that very model, with the same options and the same code.
"""

import base64
import hashlib
import io
import json
import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from muffin_task.deconvolution.checkpoint.format import code_digest
from muffin_task.options.settings import Settings
from muffin_task.runtime.fingerprint import checksums
from muffin_task.runtime.state import ByBand, State

ATTRIBUTE = "muffin_findings"
_VERSION = 1


def identity(settings: Settings, cubes: Sequence[np.ndarray | None]) -> str:
    """Of what the findings depend on. Cubes count in single precision, however they are kept."""
    sums = [None if c is None else checksums(np.asarray(c, np.float32)) for c in cubes]
    described = json.dumps([_VERSION, code_digest(), settings.decisive, sums])
    return hashlib.sha256(described.encode()).hexdigest()


def pack(findings: dict[str, State]) -> str:
    """Of each polarisation, by its `identity`."""
    arrays: dict[str, Any] = {}

    def outline(value: Any) -> Any:
        if isinstance(value, dict):
            return {"entries": {name: outline(entry) for name, entry in value.items()}}
        if not isinstance(value, ByBand | np.ndarray):
            return {"value": value.item() if isinstance(value, np.generic) else value}
        arrays[name := str(len(arrays))] = value.values if isinstance(value, ByBand) else value
        return {"array": name, "by_band": isinstance(value, ByBand)}

    described, stream = json.dumps(outline(findings)), io.BytesIO()
    np.savez_compressed(stream, outline=described, **arrays)
    return base64.b64encode(stream.getvalue()).decode()


def unpack(text: Any) -> dict[str, State]:
    """Nothing if it is absent or damaged, which costs only time."""

    def filled(node: dict[str, Any]) -> Any:
        if "entries" in node:
            return {name: filled(entry) for name, entry in node["entries"].items()}
        if "value" in node:
            return node["value"]
        return ByBand(arrays[node["array"]]) if node["by_band"] else arrays[node["array"]]

    try:
        with np.load(io.BytesIO(base64.b64decode(text))) as arrays:
            return filled(json.loads(str(arrays["outline"])))
    except (TypeError, ValueError, KeyError, OSError, EOFError, zipfile.BadZipFile):
        return {}
