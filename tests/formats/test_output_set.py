import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest

from muffin_task.errors import InputError
from muffin_task.formats import OutputSet, write_json
from muffin_task.sky import Beam

SUFFIXES = ["model.fits", "summary.json"]


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def write_all(outputs, text):
    with outputs.writing() as staged:
        for path in staged.values():
            path.write_text(text)


def test_files_appear_together_with_normal_permissions(tmp_path):
    folder = tmp_path / "new é" / "[a] *"
    with OutputSet(folder / "m31.v2", SUFFIXES).writing() as staged:
        for path in staged.values():
            path.write_text("new")
        assert not list(folder.glob("m31*"))
    assert contents(folder) == {"m31.v2.model.fits": "new", "m31.v2.summary.json": "new"}
    (tmp_path / "plain").touch()
    assert (folder / "m31.v2.model.fits").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_existing_output_is_kept_unless_overwritten(tmp_path):
    (tmp_path / "a.summary.json").write_text("old")
    with pytest.raises(InputError, match=r"a\.summary\.json exists"):
        OutputSet(tmp_path / "a", SUFFIXES)
    write_all(OutputSet(tmp_path / "a", SUFFIXES, overwrite=True), "new")
    assert contents(tmp_path) == {"a.model.fits": "new", "a.summary.json": "new"}


def test_output_that_appears_meanwhile_is_kept(tmp_path):
    outputs = OutputSet(tmp_path / "a", SUFFIXES)
    (tmp_path / "a.model.fits").write_text("other")
    with pytest.raises(InputError, match="exists"):
        write_all(outputs, "new")
    assert contents(tmp_path) == {"a.model.fits": "other"}


def test_inputs_are_never_overwritten(tmp_path):
    (tmp_path / "a.model.fits").touch()
    (tmp_path / "link").symlink_to("a.model.fits")
    with pytest.raises(InputError, match="also an input"):
        OutputSet(tmp_path / "a", SUFFIXES, inputs=[tmp_path / "link"], overwrite=True)
    with pytest.raises(InputError, match="inside the input"):
        OutputSet(tmp_path / "sub" / "a", SUFFIXES, inputs=[tmp_path])


@pytest.mark.parametrize(
    ("prefix", "cause"),
    [
        ("", "needs a name"),
        ("file/a", "cannot write"),
        ("file/sub/a", "cannot write"),
        ("folder", "is a folder"),
        ("a" * 300, "too long"),
    ],
)
def test_unusable_prefixes(tmp_path, prefix, cause):
    (tmp_path / "file").touch()
    (tmp_path / "folder.model.fits").mkdir()
    with pytest.raises(InputError, match=cause):
        OutputSet(f"{tmp_path}/{prefix}", SUFFIXES, overwrite=True)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [
        (OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
@pytest.mark.parametrize("renames_before_failure", [None, 0, 1, 2, 3])
def test_failure_leaves_the_earlier_files(
    tmp_path, monkeypatch, failure, raised, renames_before_failure
):
    (tmp_path / "a.summary.json").write_text("old")
    outputs = OutputSet(tmp_path / "a", SUFFIXES, overwrite=True)
    rename, calls = Path.replace, iter(range(100))

    def failing_rename(source, target):
        if next(calls) == renames_before_failure:
            raise failure
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", failing_rename)
    with pytest.raises(raised), outputs.writing() as staged:
        for path in staged.values():
            path.write_text("new")
        if renames_before_failure is None:
            raise failure
    assert contents(tmp_path) == {"a.summary.json": "old"}


def test_json_is_strict(tmp_path):
    document = {
        "noise": np.array([[0.5, np.nan]], "f4"),
        "values": (np.int64(3), np.bool_(True), -np.inf, np.float64("inf")),
        np.int32(7): Path("é.fits"),
        "beam": Beam(2.0, 1.0),
    }
    write_json(tmp_path / "a.json", document)
    assert json.loads((tmp_path / "a.json").read_text()) == {
        "noise": [[0.5, None]],
        "values": [3, True, None, None],
        "7": "é.fits",
        "beam": {"major": 2, "minor": 1, "angle": 0},
    }
