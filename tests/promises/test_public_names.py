"""Nothing that a release offered goes, moves or becomes required. Additions are free."""

import json
from pathlib import Path

import click
import pytest

from tests.promises.offered import PARTS, command_of, demo, outputs, signature_of

RELEASES = sorted((Path(__file__).parents[1] / "data/released").glob("*.json"))


def breaches(released, current, path=""):
    """Lists may grow and are unordered, except those named ``positional`` and ``required``."""
    if isinstance(released, dict):
        found = [f"{path}: {key} is gone" for key in released if key not in current]
        for key in (key for key in released if key in current):
            found += breaches(released[key], current[key], f"{path}/{key}")
        return found
    if path.endswith("/required"):
        return [f"{path}: {name} is new" for name in current if name not in released]
    if path.endswith("/positional"):
        current = current[: len(released)]
    elif isinstance(released, list):
        return [f"{path}: {name} is gone" for name in released if name not in current]
    return [] if current == released else [f"{path}: {released} has become {current}"]


@pytest.mark.parametrize(
    "part", [pytest.param(p, marks=[pytest.mark.quality] * (p in (demo, outputs))) for p in PARTS]
)
def test_all_that_was_released_is_still_offered(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name, current = part.__name__, part()
    stored = {path.stem: json.loads(path.read_text()) for path in RELEASES}
    released = {release: parts[name] for release, parts in stored.items() if name in parts}
    assert released
    found = breaches(released, dict.fromkeys(released, current))
    assert not found, "\n".join(found)


def test_every_stored_part_is_checked():
    for path in RELEASES:
        assert json.loads(path.read_text()).keys() <= {part.__name__ for part in PARTS}


@pytest.mark.parametrize(
    ("changed", "breach"),
    [
        (lambda a, b=1, **more: 0, "/by_keyword: c is gone"),
        (lambda a, b=1, *, c=2: 0, "/variadic: VAR_KEYWORD is gone"),
        (lambda b, a=1, *, c=2, **more: 0, "/positional: ['a', 'b'] has become ['b', 'a']"),
        (lambda a, d=0, b=1, *, c=2, **more: 0, "/positional: ['a', 'b'] has become ['a', 'd']"),
        (lambda a, *, b=1, c=2, **more: 0, "/positional: ['a', 'b'] has become ['a']"),
        (lambda a, /, b=1, *, c=2, **more: 0, "/by_keyword: a is gone"),
        (lambda a, b, *, c=2, **more: 0, "/required: b is new"),
        (lambda a, b=1, *, c=2, d, **more: 0, "/required: d is new"),
        (lambda a, b=5, *, c=2, **more: 0, "/defaults/b: 1 has become 5"),
    ],
)
def test_a_broken_signature_is_caught(changed, breach):
    released = signature_of(lambda a, b=1, *, c=2, **more: 0)
    assert breach in breaches(released, signature_of(changed))


def test_additions_to_a_signature_pass():
    released = signature_of(lambda a, b=1, *, c=2: 0)
    assert not breaches(released, signature_of(lambda a=0, b=1, d=3, *, e=4, c=2, **more: 0))


def test_a_broken_command_is_caught_and_additions_pass():
    def command(*parameters):
        return command_of(click.Command("c", params=list(parameters)))

    def mode(choices, **more):
        return click.Option(["--mode"], metavar=choices, **more)

    dirty, psf = click.Argument(["dirty"]), click.Argument(["psf"])
    released = command(dirty, psf, mode("a|b"))
    assert not breaches(released, command(dirty, psf, click.Option(["--new"]), mode("c|b|a")))
    for changed, breach in [
        (command(dirty, psf), "/value_counts: --mode is gone"),
        (command(dirty, psf, mode("a|c")), "/choices/--mode: b is gone"),
        (command(dirty, psf, mode("a|b", required=True)), "/required: --mode is new"),
        (command(psf, dirty, mode("a|b")), "/positional: ['dirty', 'psf'] has become"),
    ]:
        assert breach in "\n".join(breaches(released, changed))
