"""Between records, which are dataclasses of plain data, and the `State` that can be stored."""

from dataclasses import fields, is_dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from muffin_task.runtime.state import ByBand, State

# An array of which each rank has its own bands. All ranks have any other alike.
Banded = Annotated[np.ndarray, ByBand]

Record = TypeVar("Record")


def as_state(record: Any) -> State:
    """It shares the record's arrays."""
    kinds = _kinds(type(record))
    return {name: _stored(kind, getattr(record, name)) for name, kind in kinds.items()}


def from_state(kind: type[Record], state: State) -> Record:
    kinds = _kinds(kind)
    return kind(**{name: _restored(kinds[name], value) for name, value in state.items()})


def _stored(kind: Any, value: Any) -> Any:
    if value is None:
        return None
    if kind == Banded:
        return ByBand(value)
    if isinstance(value, tuple):
        return {str(index): _stored(None, item) for index, item in enumerate(value)}
    if isinstance(value, slice):
        return [int(value.start), int(value.stop)]
    return as_state(value) if is_dataclass(kind) else value


def _restored(kind: Any, value: Any) -> Any:
    if value is None:
        return None
    if kind == Banded:
        return value.values
    if get_origin(kind) is tuple:
        return tuple(_restored(get_args(kind)[0], item) for item in value.values())
    if kind is slice:
        return slice(*value)
    return from_state(kind, value) if isinstance(kind, type) and is_dataclass(kind) else value


def _kinds(record: type) -> dict[str, Any]:
    """The type of each field when it is not None."""
    hints = get_type_hints(record, include_extras=True)
    kinds = {}
    for field in fields(record):
        kind = hints[field.name]
        if get_origin(kind) in (Union, UnionType):
            kind = next(option for option in get_args(kind) if option is not NoneType)
        kinds[field.name] = kind
    return kinds
