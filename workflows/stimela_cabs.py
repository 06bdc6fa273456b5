"""Prints muffin.yml, the Stimela cabs, from the options of the commands."""

from dataclasses import fields
from typing import Any

import yaml

from muffin_task.cli import main
from muffin_task.options import kinds
from muffin_task.options.imaging import Imaging
from muffin_task.options.imaging_kinds import FRAMES
from muffin_task.options.outputs import OutputOptions
from muffin_task.options.settings import Settings

FIELDS = {
    field.name: field for owner in (Imaging, OutputOptions, Settings) for field in fields(owner)
}
TYPES = {"N": "int", "X": "float"}
ANY = "Union[int, float, str]"  # a number, or text as the command line spells it
POSITIONAL = {"required": True, "policies": {"positional": True, "repeat": "list"}}
ARGUMENTS = {
    "image": {"ms": {"dtype": "List[MS]", "info": "The Measurement Sets.", "writable": True}},
    "deconvolve": {
        "dirty": {"dtype": "str", "info": "The dirty cube, or a pattern of WSClean's files."},
        "psf": {"dtype": "str", "info": "Its PSF, in the same way."},
    },
}
PRODUCTS = ("image.fits", "model.fits", "residual.fits", "components.ecsv", "summary.json")


def parameter(name: str) -> tuple[str, dict[str, Any]]:
    field = FIELDS[name]
    kind, flag, info = field.metadata["kind"], name.replace("_", "-"), field.metadata["help"]
    if kind is kinds.SWITCH:
        # A switch that is on can only be turned off.
        flag, info = (f"no-{flag}", f"Turns off: {info}") if field.default else (flag, info)
        return flag, {"dtype": "bool", "info": info}
    choices = kind.metavar.split("|")
    if len(choices) > 1 and kind.description.startswith("one of"):
        # Stimela minds the case, and frames are usually written in capitals.
        choices += [name.upper() for name in choices if name in FRAMES]
        return flag, {"dtype": "str", "choices": choices, "info": info}
    return flag, {"dtype": TYPES.get(kind.metavar, ANY), "info": info}


def cab(command: str) -> dict[str, Any]:
    inputs = {name: schema | POSITIONAL for name, schema in ARGUMENTS[command].items()}
    inputs["out"] = {"dtype": "str", "required": True, "info": "Start of the output files' names."}
    inputs |= dict(parameter(p.name) for p in main.commands[command].params if p.name in FIELDS)
    return {
        "command": f"muffin {command}",
        "info": main.commands[command].get_short_help_str(80),
        "policies": {"prefix": "--"},
        "inputs": inputs,
        "outputs": {
            f"{suffix.split('.')[0]}-file": {
                "dtype": "File",
                "implicit": f"{{current.out}}.{suffix}",
            }
            for suffix in PRODUCTS
        },
    }


def document() -> str:
    yaml.SafeDumper.ignore_aliases = lambda *_: True  # type: ignore[method-assign]
    cabs = {"cabs": {f"muffin-{command}": cab(command) for command in ARGUMENTS}}
    text = yaml.safe_dump(cabs, sort_keys=False, allow_unicode=True, width=100)
    return f"# Made by stimela_cabs.py, which is the file to change.\n{text}"


if __name__ == "__main__":
    print(document(), end="")
