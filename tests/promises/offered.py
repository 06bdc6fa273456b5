"""All that this version offers, as seen through its public names and its command line.

For a release: ``python -m tests.promises.offered > tests/data/released/COMMIT.json``
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import re
import sys
import tempfile
import types
from pathlib import Path

import click
import numpy as np
import pytest
import xarray
from astropy.io import fits

import muffin_task
import muffin_task.casa
import muffin_task.rascil
from muffin_task.cli import main
from tests.commands import succeed

MODULES = ("muffin_task", "muffin_task.rascil", "muffin_task.casa")
# No help text lists these in a fixed form, so each is tried.
BASES = (*(f"db{order}" for order in range(1, 9)), "dirac", "iuwt")
SMALL = ("--imsize", 24, "--cell", "6arcsec")
QUICK = ("--niter", 3, "--tuning", "none", "--threads", 1)


def key_paths(value, path=""):
    """The keys of a JSON value at every depth, such as ``history[].flux``."""
    if isinstance(value, list):
        return set().union(*(key_paths(item, f"{path}[]") for item in value))
    if isinstance(value, dict):
        paths = {key: f"{path}.{key}" if path else key for key in value}
        return set(paths.values()).union(*(key_paths(value[k], paths[k]) for k in value))
    return set()


def signature_of(function):
    parameters = inspect.signature(function).parameters.values()
    parameters = [p for p in parameters if not p.name.startswith("_")]
    variadic = [p for p in parameters if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    named = [p for p in parameters if p not in variadic]
    return {
        "positional": [p.name for p in named if p.kind != p.KEYWORD_ONLY],
        "by_keyword": [p.name for p in named if p.kind != p.POSITIONAL_ONLY],
        "variadic": [p.kind.name for p in variadic],
        "required": [p.name for p in named if p.default is p.empty],
        "defaults": {p.name: repr(p.default) for p in named if p.default is not p.empty},
    }


def command_of(command):
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    options = [p for p in command.params if isinstance(p, click.Option)]
    flags = {flag: p for p in options for flag in (*p.opts, *p.secondary_opts)}
    named = {p.name: p for p in arguments} | flags
    return {
        "positional": [p.name for p in arguments],
        "required": [name for name, p in named.items() if p.required],
        "value_counts": {
            name: 0 if getattr(p, "is_flag", False) else p.nargs for name, p in named.items()
        },
        "repeatable": [flag for flag, p in flags.items() if p.multiple],
        "choices": {name: found for name, p in named.items() if (found := _choices(p))},
        "defaults": {p.opts[0]: found for p in options if (found := _default(p))},
    }


def python_names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        found[module.__name__] = {name: _object(getattr(module, name)) for name in module.__all__}
    return found


def python_keywords():
    settings = [field.name for field in dataclasses.fields(muffin_task.Settings)]
    candidates = {*settings, *(p.name for p in main.commands["image"].params)}
    flags = {p.name: p for p in main.commands["deconvolve"].params}
    choices = {name: _choices(flags[name]) for name in settings if name in flags}
    return {
        "deconvolve": _known(lambda **one: muffin_task.deconvolve(None, None, **one), settings),
        "image": _known(lambda **one: muffin_task.image("absent.ms", **one), candidates),
        "choices": {
            name: [value for value in values if not _refusal(muffin_task.Settings, **{name: value})]
            for name, values in (choices | {"bases": BASES}).items()
            if values
        },
    }


def commands():
    found = {name: command_of(command) for name, command in main.commands.items()}
    return {
        "muffin": command_of(main) | {"help": main.context_settings["help_option_names"]}
    } | found


def rascil():
    y, x = np.indices((24, 24)) - 12
    psf = np.exp(-(x**2 + y**2) / 3)
    dirty, psf, blank = map(_rascil_image, (np.roll(psf, 8, axis=1), psf, 0 * psf))
    quick = {"muffin_deconvolver": "msmfs", "muffin_niter": 1, "muffin_scales": 0}

    def flux(**keywords):
        """Of the only source, which lies near the edge."""
        model, _ = muffin_task.rascil.deconvolve_cube(dirty, psf, **quick | keywords)
        return model["pixels"].data[..., 12, 20].sum()

    # Unknown keywords are ignored, so one of RASCIL's own counts only if it has its effect.
    suppressing = {
        "mask": {"mask": blank},
        "msk": {"msk": blank},
        "sensitivity": {"sensitivity": blank},
        "threshold": {"threshold": 10},
        "niter": {"niter": 0},
        "window_shape=quarter": {"window_shape": "quarter"},
        "window_shape=no_edge": {"window_shape": "no_edge"},
    }
    assert flux() > 0
    heeded = [name for name, keywords in suppressing.items() if not flux(**keywords)]
    heeded += ["window_edge"] * bool(flux(window_shape="no_edge", window_edge=1))
    ours = [f"muffin_{field.name}" for field in dataclasses.fields(muffin_task.Settings)]
    return {"heeded": heeded, "ours": _known(flux, ours), "imager_flags": _imager_flags()}


def casa():
    task, choices = muffin_task.casa.muffin, {}
    for name in inspect.signature(task).parameters:
        if listed := re.search(r"one of (.*), not", _refusal(task, **{name: "?"})):
            choices[name] = listed[1].split(", ")
    _simulate()
    summary = task("casa/x", vis="in/x.ms", imsize=24, cell="6arcsec", niter=3, tuning="none")
    return {
        "choices": choices,
        "for_taskhelp": [name for name in ("_info_group_", "_info_desc_") if hasattr(task, name)],
        "images": _files("casa"),
        "returned": sorted(key_paths(summary)),
    }


def outputs():
    _simulate()
    with fits.open("in/x.dirty.fits") as cube:
        fits.writeto("pb.fits", np.ones_like(cube[0].data), cube[0].header)
    cubes, extras = ("in/x.dirty.fits", "in/x.psf.fits"), ("--alpha", "--report", "--pb", "pb.fits")
    runs = {
        "galaxy-hi": ("simulate", "galaxy-hi", *SMALL, "--nchan", 2, "--layout", "array.txt"),
        "deconvolve": ("deconvolve", *cubes, *QUICK),
        "image": ("image", "in/x.ms", *SMALL, *QUICK, *extras, "--nmajor", 1),
        "unmix": ("unmix", "in/x.sky.fits", "--endmembers", "in/x.endmembers.csv"),
    }
    for name, command in runs.items():
        succeed(*command, "--out", f"{name}/x")
    contest = ("--deconvolvers", "msmfs", "--niter", 3, "--truth", "in/x.sky.fits")
    other = ("--add", "other", "deconvolve/x.model.fits", "deconvolve/x.residual.fits")
    succeed("compare", *cubes, *contest, *other, "--out", "compare")
    documents = ("deconvolve/x.summary.json", "image/x.summary.json", "compare/metrics.json")
    result = muffin_task.image("in/x.ms", imsize=24, cell="6arcsec", niter=3, tuning="none")
    return {
        "files": {"halo": _files("in")} | {name: _files(name) for name in (*runs, "compare")},
        "keys": {name: sorted(key_paths(json.loads(Path(name).read_text()))) for name in documents},
        "records": sorted(key_paths({n: getattr(result, n) for n in ("history", "cycles")})),
    }


def demo():
    succeed("demo")
    return {"files": _files("muffin-demo")}


# Each is to be called in an empty working folder.
PARTS = (python_names, python_keywords, commands, rascil, casa, outputs, demo)


def _object(value):
    if isinstance(value, type) and issubclass(value, BaseException):
        return {"bases": [base.__name__ for base in value.__mro__[1:-1]]}
    if not callable(value):
        return {"type": type(value).__name__}
    found = {"signature": signature_of(value)}
    if inspect.isfunction(value):
        return found
    members = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
    found["methods"] = {
        name: signature_of(m) for name, m in members.items() if inspect.isroutine(m)
    }
    fields = [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    fields = [name for name in fields if not name.startswith("_")]
    found["attributes"] = sorted({*fields, *members} - found["methods"].keys())
    if isinstance(value, type):
        found["bases"] = [base.__name__ for base in value.__mro__[1:-1]]
    return found


def _choices(parameter):
    """In a metavar such as ``auto|none|FILE``, capitals stand for the user's own value."""
    words = (parameter.metavar or "").split("|")
    literal = [word for word in words if re.fullmatch(r"[a-z][a-z0-9_-]*", word)]
    return list(getattr(parameter.type, "choices", literal))


def _default(option):
    if isinstance(option.default, str) or option.default is True:
        return str(option.default)
    stated = re.search(r"\[default: (.*)\]", option.help or "")
    return stated and stated[1]


def _refusal(function, **keywords):
    try:
        function(**keywords)
    except (muffin_task.InputError, TypeError) as error:
        return str(error)
    return ""


def _known(function, names):
    """The keywords that are not refused in the words in which an invented one is."""
    invented = "muffin_" + "z" * 20
    unknown = _refusal(function, **{invented: object()})
    assert invented in unknown
    return [
        name
        for name in sorted(names)
        if not _refusal(function, **{name: object()}).startswith(unknown.replace(invented, name))
    ]


def _rascil_image(plane):
    pixels = np.tile(plane, (3, 1, 1, 1))
    return xarray.Dataset(
        {"pixels": (("frequency", "polarisation", "y", "x"), pixels)},
        {"frequency": [1e9, 1.1e9, 1.2e9], "polarisation": ["I"]},
    )


def _imager_flags():
    """With a stand-in for RASCIL's application, which has no flags of its own."""
    application = types.ModuleType("rascil.apps.rascil_imager")
    application.cli_parser = argparse.ArgumentParser
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, application.__name__, application)
        patch.setenv("COLUMNS", "1000")
        return sorted(set(re.findall(r"--muffin[\w-]+", succeed("rascil-imager", "--help"))))


def _simulate():
    offsets = np.random.default_rng(0).normal(0, 800, (10, 3))
    np.savetxt("array.txt", offsets + np.array([5109e3, 2007e3, -3239e3]))
    options = ("--nchan", 3, "--steps", 8, "--layout", "array.txt", "--ms")
    succeed("simulate", "halo", *SMALL, *options, "--out", "in/x")


def _files(folder):
    return sorted(path.name for path in Path(folder).iterdir())


if __name__ == "__main__":
    offered = {}
    for part in PARTS:
        with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
            patch.chdir(folder)
            offered[part.__name__] = part()
    print(json.dumps(offered, indent=1))
