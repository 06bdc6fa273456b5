"""Opening casacore tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from muffin_task.errors import InputError


def table_name(path: Path) -> str:
    if "$" in str(path.absolute()):
        raise InputError(f"cannot use {path.absolute()}: casacore takes its $ for a variable")
    return str(path.absolute())


@contextmanager
def open_table(path: Path, writable: bool = False) -> Iterator[Any]:
    """Reading takes no lock, so it changes no file. What casacore raises names the table."""
    from casacore import tables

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
