"""Writing a column of visibilities, whole or not at all.

The new values go into a column of their own, which takes the name only when it is complete. So the
old one is never written to, whatever compresses or stores it.
"""

import itertools
import logging
import os
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.measurement_set.rows import blocks, cells, in_chunks
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.formats.tables import open_table, selected
from muffin_task.runtime.ranks import Ranks
from muffin_task.runtime.signals import deferring_signals

logger = logging.getLogger(__name__)

_TILE = (4, 16, 512)  # correlations, channels and rows
_HEADER_GROWTH = 1 << 14  # bytes, that a new column adds at most
_SEPARABLE = ("StandardStMan",)  # storage managers that can give up one column of several

# From a table of some rows, and their (row, channel, correlation) values so far, to the new ones.
Change = Callable[[Any, np.ndarray], np.ndarray]


class NewColumn(ABC):
    """That of one set. A reference set, or one of several parts, keeps it in other tables."""

    what: str  # for messages
    staged: str  # its name until it is complete

    def __init__(self, ms: MeasurementSet, name: str) -> None:
        self.name = name
        self.ms = ms
        with open_table(ms.path) as main:
            self.stores = [Path(name) for name in main.partnames(True)]
        self._starts = [0]  # the rows are counted through all stores
        for store in self.stores:
            with open_table(store) as table:
                self._starts.append(self._starts[-1] + table.nrows())

    @abstractmethod
    def defaults(self, rows: Any, window: Window) -> np.ndarray:
        """For cells that neither an old column nor `write` fills."""

    def write(self, window: Window, wanted: np.ndarray, change: Change) -> None:
        """Of those indices among the window's selected channels, between `staging`'s two ends."""
        channels = window.channels[wanted]
        corners = [int(channels[0]), 0], [int(channels[-1]), window.cell_shape[1] - 1]
        with open_table(self.ms.path) as main:
            groups = [np.asarray(rows.rownumbers()) for rows in self.ms.row_groups(main, window)]
        numbers, inside = np.concatenate(groups), channels - channels[0]
        for store, start, stop in zip(self.stores, self._starts, self._starts[1:], strict=False):
            own = numbers[(start <= numbers) & (numbers < stop)] - start
            with open_table(store, writable=True) as table:
                for rows in in_chunks(table, own, window):
                    span = rows.getcolslice(self.staged, *corners)
                    span[:, inside] = change(rows, span[:, inside])
                    rows.putcolslice(self.staged, span, *corners)

    def check(self) -> int:
        """That every table can be changed. Returns the bytes that the new column takes."""
        for path in {self.ms.path, *self.stores}:
            self._check_writable(path)
        self._check_rows()
        sizes = {w.description: 8 * np.prod(w.cell_shape) for w in self.ms.subtables.windows()}
        needed = 0
        for store in self.stores:
            with open_table(store) as table:
                for _, columns in blocks(table):
                    counts = zip(
                        *np.unique(columns("DATA_DESC_ID"), return_counts=True), strict=True
                    )
                    needed += sum(int(sizes.get(n, 0) * count) for n, count in counts)
        return needed

    def stage(self, store: Path) -> None:
        """A copy of the old column, if there is one."""
        with open_table(store, writable=True) as table:
            _drop(table, self.staged)  # of a run that was killed
            has_old = self.name in table.colnames()
            keywords = table.getcolkeywords(self.name) if has_old else {}
            taken = {manager["NAME"] for manager in table.getdminfo().values()}
            name = next(n for k in itertools.count() if (n := f"TiledModel{k}") not in taken)
            description = {"valueType": "complex", "ndim": 2, "keywords": keywords, "option": 0}
            description |= {"maxlen": 0, "comment": "", "dataManagerGroup": name}
            description |= {"dataManagerType": "TiledShapeStMan"}
            spec = {"DEFAULTTILESHAPE": np.array(_TILE, np.int32)}
            table.addcols(
                {self.staged: description}, {"TYPE": "TiledShapeStMan", "NAME": name, "SPEC": spec}
            )
            windows = list(self.ms.subtables.windows())
            for (start, columns), window in ((b, w) for b in blocks(table) for w in windows):
                numbers = start + np.flatnonzero(columns("DATA_DESC_ID") == window.description)
                for rows in in_chunks(table, numbers, window):
                    values = np.empty((rows.nrows(), *window.cell_shape), np.complex64)
                    values[:] = self.defaults(rows, window)
                    if has_old:
                        old, is_there = cells(rows, self.name, window.channels, window)
                        values[is_there] = old[is_there]
                    rows.putcol(self.staged, values)

    def reveal(self) -> None:
        """Let a reference set show the new column."""
        with open_table(self.ms.path) as main, open_table(self.stores[0]) as store:
            missing = (
                {} if self.name in main.colnames() else {self.name: store.getcoldesc(self.name)}
            )
        if missing:
            with open_table(self.ms.path, writable=True) as main:
                main.addcols(missing, addtoparent=False)

    def _check_writable(self, path: Path) -> None:
        if not all(os.access(part, os.W_OK) for part in (path, *path.glob("table.*"))):
            raise InputError(f"cannot save {self.what}: {path} is read-only")
        self._check_room(path)
        with open_table(path) as table:
            is_busy = table.ismultiused(False)
        try:
            with open_table(path, writable=True):
                pass
        except InputError as error:
            cause = f"another process has {path} locked" if is_busy else error
            raise InputError(f"cannot save {self.what}: {cause}") from error

    def _check_room(self, path: Path) -> None:
        """casacore aborts the process if it cannot write a table's header as it closes it."""
        try:
            with tempfile.TemporaryFile(dir=path) as probe:
                probe.write(bytes((path / "table.dat").stat().st_size + _HEADER_GROWTH))
        except OSError as error:
            raise InputError(f"cannot save {self.what} in {path}: {error.strerror}") from error

    def _check_rows(self) -> None:
        """A concatenation of references does not tell where its rows are stored."""
        with open_table(self.ms.path) as main, selected(main, [main.nrows() - 1]) as last:
            row = int(last.rownumbers()[0])
            index = int(np.searchsorted(self._starts, row, "right")) - 1
            with open_table(self.stores[index]) as store:
                names = ("TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID")
                there = [store.getcell(name, row - self._starts[index]) for name in names]
            if there != [last.getcell(name, 0) for name in names]:
                raise InputError(f"cannot save {self.what} through {self.ms.path}; split it first")


def check_columns(columns: Sequence[NewColumn], ranks: Ranks) -> None:
    """Refuses at once whatever would stop the saving."""
    needed: dict[int, int] = {}
    for column in columns if ranks.is_root else ():
        store = column.stores[0]
        disk = store.stat().st_dev
        needed[disk] = needed.get(disk, 0) + column.check()
        if needed[disk] > (free := shutil.disk_usage(store).free):
            raise InputError(
                f"cannot save {column.what}: it needs {needed[disk] / 1e9:.2g} GB of disk space "
                f"beside {store}, and {free / 1e9:.2g} GB are free"
            )
    ranks.wait_for_all()


@contextmanager
def staging(columns: Sequence[NewColumn], ranks: Ranks) -> Iterator[None]:
    """What the ranks write within the block takes the columns' name if it succeeds."""
    stores = {store: c for c in columns for store in c.stores} if ranks.is_root else {}
    try:
        for store, column in stores.items():
            column.stage(store)
        yield
        ranks.wait_for_all()
        with deferring_signals(lambda _: None, announce=False):
            for store, column in stores.items():
                _publish(store, column)
            for column in columns if ranks.is_root else ():
                column.reveal()
    except BaseException:
        for store, column in stores.items():
            with suppress(InputError), open_table(store, writable=True) as table:
                _drop(table, column.staged)
        raise


def _publish(store: Path, column: NewColumn) -> None:
    with open_table(store, writable=True) as table:
        names = table.colnames()
        old = next(
            n for k in itertools.count() if (n := f"OLD{k or ''}_{column.name}") not in names
        )
        if column.name in names:
            table.renamecol(column.name, old)
        table.renamecol(column.staged, column.name)
        table.flush()
        if _is_entangled(table, old):
            logger.warning(
                "%s keeps its old %s as %s, which shares its storage", store, column.name, old
            )
        else:
            _drop(table, old)


def _is_entangled(table: Any, name: str) -> bool:
    """Whether removing the column could harm another. Dysco, for one, shifts the rest's data."""
    return any(
        name in manager["COLUMNS"]
        and len(manager["COLUMNS"]) > 1
        and manager["TYPE"] not in _SEPARABLE
        for manager in table.getdminfo().values()
    )


def _drop(table: Any, name: str) -> None:
    if name in table.colnames():
        table.removecols(name)
