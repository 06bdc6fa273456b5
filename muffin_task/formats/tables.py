"""Opening casacore tables. Only here is python-casacore imported, since it may be absent."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
    """Reading takes no lock, so it changes no file. What casacore raises names the table.

    All handles of a table in one process share a lock mode, so a caller's is left as it is.
    """
    tables = import_casacore("tables", path)
    is_shared = _is_open(path)
    lock = "default" if is_shared else "permanent" if writable else "usernoread"
    try:
        table = tables.table(table_name(path), readonly=not writable, lockoptions=lock, ack=False)
        # Closing a handle would give up the lock that another has taken.
        with _locked(table, writable) if is_shared else table:
            yield table
    except RuntimeError as error:
        if type(error) is not RuntimeError:
            raise
        cause = " ".join(str(error).split())
        raise InputError(f"cannot {'write' if writable else 'read'} {path}: {cause}") from error


@contextmanager
def selected(table: Any, numbers: Any) -> Iterator[Any]:
    """A table of those rows. Both making and closing it give up the lock of the whole."""
    with _keeping_lock(table):
        rows = table.selectrows(numbers)
    with _keeping_lock(table), rows:
        yield rows


def _is_open(path: Path) -> bool:
    """In this process. python-casacore cannot be asked, but an open table holds its lock file."""
    with suppress(OSError):
        lock = (path / "table.lock").stat()
        for descriptor in os.listdir("/dev/fd"):  # noqa: PTH208 (only the numbers are wanted)
            with suppress(OSError):
                if os.path.samestat(lock, os.fstat(int(descriptor))):
                    return True
    return False


@contextmanager
def _locked(table: Any, writable: bool) -> Iterator[None]:
    """With the lock that the work needs."""
    with _keeping_lock(table):
        if writable or table.lockoptions()["option"] == "user":
            table.lock(writable, 1)
            if not table.haslock(writable):
                raise RuntimeError("another process has it locked")
        try:
            yield
        finally:
            if writable:
                table.flush()


@contextmanager
def _keeping_lock(table: Any) -> Iterator[None]:
    """Afterwards it is locked as it was before."""
    held = table.haslock(True), table.haslock(False)
    try:
        yield
    finally:
        if held != (table.haslock(True), table.haslock(False)):
            table.unlock()
            if any(held) and table.lockoptions()["option"].startswith("user"):
                table.lock(held[0], 1)
