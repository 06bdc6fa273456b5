"""Command-line options made from the fields of dataclasses, which also check their values."""

from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

import click

from muffin_task.options.kinds import SWITCH, part_for
from muffin_task.options.settings import Settings
from muffin_task.options.spelling import split_list

quiet_option = click.option("--quiet", "-q", is_flag=True, help="Print only warnings and errors.")
prefix_option = click.option(
    "--out", required=True, metavar="PREFIX", help="Start of the output files' names."
)
overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace output files that exist."
)


class _Pixel(click.ParamType):
    name = "X,Y"

    def convert(self, value: Any, param: Any, context: Any) -> tuple[int, int]:
        try:
            x, y = map(int, split_list(value))
        except ValueError:
            self.fail(f"{value!r} is not two whole numbers, such as 120,85", param, context)
        return x, y


PIXEL = _Pixel()


def options_of(*owners: Any, without: Collection[str] = ()) -> list[click.Parameter]:
    options: list[click.Parameter] = []
    for field in (
        field for owner in owners for field in fields(owner) if field.name not in without
    ):
        name, kind = field.name.replace("_", "-"), field.metadata["kind"]
        text = field.metadata["help"]
        if kind is SWITCH:
            flag = f"--{name}/--no-{name}" if field.default else f"--{name}"
            options.append(click.Option([flag], is_flag=True, default=field.default, help=text))
            continue
        if field.default is not None:
            items = field.default if isinstance(field.default, tuple) else [field.default]
            text += f"  [default: {','.join(map(str, items))}]"
        options.append(click.Option([f"--{name}"], metavar=kind.metavar, help=text))
    return options


def given(owner: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options of that class which the user has set."""
    defaults = {field.name: field.default for field in fields(owner)}
    return {
        k: v for k, v in part_for(owner, options).items() if v is not None and v is not defaults[k]
    }


def settings_from(options: Mapping[str, Any], prefix: str) -> Settings:
    return Settings(**{"checkpoint": f"{prefix}.checkpoint", **given(Settings, options)})
