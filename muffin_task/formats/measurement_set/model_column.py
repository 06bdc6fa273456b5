"""MODEL_DATA, and the virtual model that CASA would prefer to it."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.correlations import response
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.measurement_set.new_columns import NewColumn
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.formats.tables import open_table

logger = logging.getLogger(__name__)

_MODEL = "MODEL_DATA"
_VIRTUAL = "definedmodel_field_{}"


class ModelColumn(NewColumn):
    what = "the model"
    staged = "MUFFIN_UNFINISHED_MODEL"

    def __init__(self, ms: MeasurementSet) -> None:
        super().__init__(ms, _MODEL)

    def check(self) -> int:
        if self.ms.column == _MODEL:
            raise InputError(f"cannot save the model to {_MODEL}, which is being imaged")
        for path in self._virtual_holders():
            self._check_writable(path)
        return super().check()

    def defaults(self, rows: Any, window: Window) -> np.ndarray:
        """CASA's: an unpolarised 1 Jy at the centre."""
        return response(window.correlations, "I")

    def reveal(self) -> None:
        super().reveal()
        for path in self._virtual_holders():
            with open_table(path, writable=True) as table:
                pointers = {_VIRTUAL.format(n) for n in self.ms.fields} & set(table.keywordnames())
                models = {table.getkeyword(name) for name in pointers}
                for name in pointers:
                    table.removekeyword(name)
                names = set(table.keywordnames())
                others = (table.getkeyword(n) for n in names if n.startswith(_VIRTUAL.format("")))
                for name in models.difference(others) & names:
                    table.removekeyword(name)
            logger.warning(
                "CASA's virtual model of the imaged fields of %s is removed, as it would hide %s",
                self.ms.path,
                _MODEL,
            )

    def _virtual_holders(self) -> list[Path]:
        holders, source = [], self.ms.subtables.paths.get("SOURCE")
        for path in self.stores + ([source] if source and source.exists() else []):
            with open_table(path) as table:
                if any(_VIRTUAL.format(n) in table.keywordnames() for n in self.ms.fields):
                    holders.append(path)
        return holders
