"""The task's parameters, as its XML file describes them."""

import numbers
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any
from xml.etree import ElementTree

import numpy as np

from muffin_task.errors import InputError

_SCALARS: dict[str, Callable[[str], Any]] = {
    "string": str,
    "int": int,
    "double": float,
    "bool": lambda text: text == "True",
}
_TYPES: dict[str, Any] = {
    "string": str,
    "int": numbers.Integral,
    "double": numbers.Real,
    "bool": bool | np.bool_,
}


@dataclass(frozen=True)
class Parameter:
    name: str
    kind: str
    default: Any
    summary: str
    text: str
    allowed: tuple[Any, ...]
    is_subparameter: bool

    def usual(self, value: Any) -> Any:
        """A choice may be typed in any case."""
        return value.strip().lower() if self.allowed and isinstance(value, str) else value

    def check(self, value: Any) -> None:
        """Settings checks the rest."""
        if self.kind in _TYPES and not isinstance(value, _TYPES[self.kind]):
            raise InputError(f"{self.name} must be of type {self.kind}, not {value!r}")
        if self.allowed and self.usual(value) not in self.allowed:
            raise InputError(f"{self.name} must be one of {', '.join(self.allowed)}, not {value!r}")


@dataclass(frozen=True)
class _Rule:
    """Sub-parameters that apply while a parameter has a value, or while it has not."""

    owner: str
    value: Any
    if_equal: bool
    names: tuple[str, ...]


class Description:
    def __init__(self) -> None:
        root = ElementTree.fromstring(
            resources.files(__package__).joinpath("muffin.xml").read_bytes()
        )
        (task,) = root.iterfind("{*}task")
        self.name, self.category = task.attrib["name"], task.attrib["category"]
        self.summary, self.text, self.example = (
            _text(task, tag) for tag in ("shortdescription", "description", "example")
        )
        self.parameters = {
            e.attrib["name"]: _parameter(e) for e in task.iterfind("{*}input/{*}param")
        }
        self._rules = [
            _Rule(
                when.attrib["param"],
                _SCALARS[case.attrib["type"]](case.attrib["value"]),
                not case.tag.endswith("notequals"),
                tuple(default.attrib["param"] for default in case),
            )
            for when in task.iterfind("{*}input/{*}constraints/{*}when")
            for case in when
        ]

    @property
    def defaults(self) -> dict[str, Any]:
        return {
            name: list(p.default) if isinstance(p.default, list) else p.default
            for name, p in self.parameters.items()
        }

    def checked(self, values: Mapping[str, Any]) -> dict[str, Any]:
        for name, value in values.items():
            self.parameters[name].check(value)
        return {name: self.parameters[name].usual(value) for name, value in values.items()}

    def visible(self, values: Mapping[str, Any]) -> Iterator[tuple[int, Parameter]]:
        """The parameters that apply with these values, each with its depth."""

        def unfold(name: str, depth: int) -> Iterator[tuple[int, Parameter]]:
            yield depth, self.parameters[name]
            for rule in self._rules:
                if rule.owner == name and rule.if_equal == np.array_equal(
                    self.parameters[name].usual(values[name]), rule.value
                ):
                    for child in rule.names:
                        yield from unfold(child, depth + 1)

        for name, parameter in self.parameters.items():
            if not parameter.is_subparameter:
                yield from unfold(name, 0)

    def help(self) -> str:
        entries = (
            f"{p.name} = {p.default!r}\n{textwrap.indent(p.text, '    ')}"
            for p in self.parameters.values()
        )
        return "\n\n".join([self.summary, self.text, *entries, self.example])


def _text(element: ElementTree.Element, tag: str) -> str:
    return textwrap.dedent(element.findtext(f"{{*}}{tag}", "")).strip()


def _parameter(element: ElementTree.Element) -> Parameter:
    (value,), kind = element.findall("{*}value"), element.attrib["type"]
    form = value.get("type", kind)
    convert = _SCALARS[form.removesuffix("Vec")]
    default = (
        [convert(item.text or "") for item in value]
        if form.endswith("Vec")
        else convert(value.text or "")
    )
    summary = _text(element, "shortdescription")
    return Parameter(
        element.attrib["name"],
        kind,
        default,
        summary,
        _text(element, "description") or summary,
        tuple(item.text for item in element.iterfind("{*}allowed/{*}value")),
        element.get("subparam") == "true",
    )
