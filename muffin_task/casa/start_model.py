"""Which model a run starts from."""

import itertools
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from muffin_task import formats
from muffin_task.casa.parameters import Values, listed
from muffin_task.casa.taylor_terms import expanded
from muffin_task.errors import InputError
from muffin_task.formats.tables import open_table

BANDS = "bands."  # NAME.bands.* is the cube beneath a continuum
_KEYWORD = "continuum_checksum"


class StartModel:
    def __init__(self, name: str, values: Values) -> None:
        self._paths, self._bands = listed(values["startmodel"]), None
        if not all(isinstance(path, str) for path in self._paths):
            raise InputError(f"startmodel must name images, not {values['startmodel']!r}")
        has_vis, existing = bool(listed(values["vis"])), [f"{name}.model"]
        if has_vis and values["deconvolver"] == "mtmfs":
            existing = [f"{name}.model.tt{term}" for term in range(values["nterms"])]
        existing = list(itertools.takewhile(lambda path: Path(path).exists(), existing))
        if not (existing and values["restart"]):
            return
        if self._paths:
            raise InputError(f"{existing[0]} exists, so startmodel cannot be used; delete one")
        if has_vis:
            self._paths, self._bands = existing, Path(f"{name}.{BANDS}model")

    def __bool__(self) -> bool:
        return bool(self._paths)

    def read(self, inputs: formats.Inputs, index: int) -> np.ndarray | None:
        if not self._paths:
            return None
        if len(self._paths) == 1 and formats.open_cube(self._paths[0]).shape[0] > 1:
            return inputs.with_files(model=self._paths[0]).read_model(index, float)
        if bands := self._bands_beneath(inputs):
            return bands.read_model(index, float)
        return expanded(self._paths, inputs.dirty, inputs.dirty.stokes[index])

    def _bands_beneath(self, inputs: formats.Inputs) -> formats.Inputs | None:
        """Unless the terms have been changed since, or other bands are now wanted."""
        if self._bands is None or not self._bands.exists():
            return None
        with open_table(self._bands) as table:
            if table.getkeywords().get(_KEYWORD) != _checksum(list(map(Path, self._paths))):
                return None
        try:
            return inputs.with_files(model=self._bands)
        except InputError:
            return None


def tie(bands: Path, terms: Sequence[Path]) -> None:
    """Mark a model cube as the one from which those terms come."""
    with open_table(bands, writable=True) as table:
        table.putkeyword(_KEYWORD, _checksum(terms))


def _checksum(terms: Sequence[Path]) -> str:
    cubes = map(formats.open_cube, terms)
    planes = (cube.read(n).tobytes() for cube in cubes for n in range(len(cube.stokes)))
    return str(zlib.crc32(b"".join(planes)))
