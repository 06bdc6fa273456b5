"""A column for the visibilities with their gains removed."""

from typing import Any

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.measurement_set.new_columns import NewColumn
from muffin_task.formats.measurement_set.rows import cells
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.formats.tables import open_table

# The observation itself, and what other programs read as something else.
_RESERVED = (
    "DATA", "FLOAT_DATA", "LAG_DATA", "MODEL_DATA", "WEIGHT_SPECTRUM", "SIGMA_SPECTRUM",
    "FLAG_CATEGORY",
)  # fmt: skip


class CorrectedColumn(NewColumn):
    what = "the corrected data"
    staged = "MUFFIN_UNFINISHED_DATA"

    def __init__(self, ms: MeasurementSet, name: str, overwrite: bool) -> None:
        super().__init__(ms, name)
        self._overwrite = overwrite

    def check(self) -> int:
        start = f"cannot save {self.what} to {self.name}"
        if self.name in _RESERVED or self.name.startswith("MUFFIN_UNFINISHED"):
            raise InputError(f"{start}; choose another name, such as CORRECTED_DATA")
        for store in self.stores:
            with open_table(store) as table:
                if self.name not in table.colnames():
                    continue
                if table.getcoldesc(self.name)["valueType"] not in ("complex", "dcomplex"):
                    raise InputError(f"{start}, a column of {store} that holds no visibilities")
            if not self._overwrite:
                raise InputError(
                    f"{start}, which {store} has already; choose another name, or allow overwrite"
                )
        return super().check()

    def defaults(self, rows: Any, window: Window) -> np.ndarray:
        """As in CASA, what has no gains is copied."""
        return cells(rows, self.ms.column, window.channels, window)[0]
