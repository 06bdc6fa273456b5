"""Python objects passed between our own processes, with large arrays in files of their own."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task.errors import InputError

_LARGE = 1 << 16  # bytes


def save(value: Any, path: Path) -> None:
    """``path`` appears only once all is written."""
    names: list[str] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: Any) -> str | None:
            if type(item) not in (np.ndarray, np.memmap) or item.nbytes < _LARGE:
                return None
            names.append(f"{path.name}-{len(names)}.npy")
            np.save(path.with_name(names[-1]), item)
            return names[-1]

    try:
        with path.with_suffix(".part").open("wb") as stream:
            Pickler(stream).dump(value)
        path.with_suffix(".part").replace(path)
    except OSError as error:
        raise InputError(
            f"cannot write to {path.parent}: {error.strerror or error}; set TMPDIR to a folder "
            "with room for the cubes"
        ) from error


def load(path: Path, mapped: bool) -> Any:
    """``mapped`` arrays are read only where they are used."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> np.ndarray:
            return np.asarray(np.load(path.with_name(name), mmap_mode="r" if mapped else None))

    with path.open("rb") as stream:
        return Unpickler(stream).load()
