"""``muffin.last``: Python assignments as CASA writes them, which are parsed and never run."""

import ast
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task.errors import InputError
from muffin_task.formats.text import read_lines
from muffin_task.runtime.disk import replace_text

FORMAT_VERSION = 1
_MARK = "# muffin-last format "


def write_last(path: Path, values: Mapping[str, Any]) -> None:
    lines = [f"{name:<20} = {_literal(value)!r}" for name, value in values.items()]
    try:
        replace_text(path, "\n".join([f"{_MARK}{FORMAT_VERSION}", *lines, ""]))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error


def read_last(path: Path) -> dict[str, Any]:
    lines = read_lines(path)
    if (mark := re.fullmatch(rf"{_MARK}(\d+)\s*", lines[0])) and float(mark[1]) > FORMAT_VERSION:
        raise InputError(f"{path} is from a later version of muffin-task")
    values, number = {}, 0
    try:
        for statement in ast.parse("\n".join(line.lstrip() for line in lines)).body:
            number = statement.lineno
            match statement:
                case ast.Assign(targets=[ast.Name(id=name)], value=value):
                    values[name] = ast.literal_eval(value)
                case _:
                    raise ValueError
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        number = getattr(error, "lineno", None) or number
        raise InputError(f"line {number} of {path} is not of the form name = plain value") from None
    values.pop("taskname", None)  # older CASAs write it
    return values


def _literal(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and not hasattr(value, "unit"):
        return value.tolist()
    if isinstance(value, list | tuple):
        return list(map(_literal, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if isinstance(value, str | int | float | dict | None) else str(value)
