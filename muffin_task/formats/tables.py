"""Opening casacore tables. Only here is python-casacore imported, since it may be absent."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

from muffin_task.errors import InputError


def import_casacore(module: Literal["tables", "images"], path: Path) -> Any:
    """That part of python-casacore, for work on ``path``."""
    try:
        return importlib.import_module(f"casacore.{module}")
    except ImportError as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{path} needs python-casacore ({cause}); install it with 'pip install "
            "python-casacore', or on macOS and ARM 'conda install -c conda-forge python-casacore'"
        ) from error


def open_image(path: Path) -> Any:
    return import_casacore("images", path).image(table_name(path))


def table_name(path: Path) -> str:
    if "$" in str(path.absolute()):
        raise InputError(f"cannot use {path.absolute()}: casacore takes its $ for a variable")
    return str(path.absolute())


@contextmanager
def open_table(path: Path, writable: bool = False) -> Iterator[Any]:
    """Reading takes no lock, so it changes no file. What casacore raises names the table."""
    tables = import_casacore("tables", path)
    try:
        lock = "permanent" if writable else "usernoread"
        with tables.table(
            table_name(path), readonly=not writable, lockoptions=lock, ack=False
        ) as table:
            yield table
    except RuntimeError as error:
        if type(error) is not RuntimeError:
            raise
        cause = " ".join(str(error).split())
        raise InputError(f"cannot {'write' if writable else 'read'} {path}: {cause}") from error
