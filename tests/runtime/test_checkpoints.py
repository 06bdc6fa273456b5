"""A run that is stopped and resumed ends where an unbroken one does."""

import errno
import json
import os
import signal

import numpy as np
import pytest

from muffin_task import InputError, deconvolve
from muffin_task.runtime import store
from tests.runtime.cases import CASES, assert_same, shrink_limits
from tests.simulated import distance


def signal_after(calls, number=signal.SIGINT):
    left = iter(range(calls, -(10**6), -1))
    return lambda *_: next(left) == 1 and os.kill(os.getpid(), number)


class Killed(Exception):
    pass


def die_at(iteration):
    def progress(stage, count):
        if (stage, count) == ("solving", iteration):
            raise Killed

    return progress


@pytest.fixture
def unfinished(tmp_path):
    """The arguments of a run that was killed after its first checkpoints."""
    (dirty, psf, *_), options = CASES["fixed"]()
    options = {"dirty": dirty, "psf": psf, "checkpoint": tmp_path / "state", **options}
    with pytest.raises(Killed):
        deconvolve(**options, checkpoint_every=5, progress=die_at(13))
    return options


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(n, marks=pytest.mark.quality) for n in ("components", "small_psf_and_gaps")),
        "white",
        "paper",
    ],
)
def test_stopping_again_and_again_changes_nothing(name, serial, tmp_path, monkeypatch):
    shrink_limits(monkeypatch.setattr)
    (dirty, psf, *_), options = CASES[name]()
    handler, stages, result = signal.getsignal(signal.SIGINT), [], None
    while result is None:
        # Stop after each round of the survey, and then within and between epochs.
        stop = signal_after(1 if set(stages) <= {"survey"} else (9, 10, 1, 13)[len(stages) % 4])
        seen = []
        try:
            result = deconvolve(
                dirty, psf, checkpoint=tmp_path / "state", resume=bool(stages),
                progress=lambda stage, _, seen=seen, stop=stop: (seen.append(stage), stop()),
                **options,
            )  # fmt: skip
        except KeyboardInterrupt:
            stages.append(seen[-1])
    assert set(stages) == {"survey", "tuning", "solving"}
    assert_same(result, serial[name], 0)
    assert signal.getsignal(signal.SIGINT) is handler
    assert not list(tmp_path.iterdir())


def test_periodic_checkpoints_spare_the_work_done(unfinished, serial):
    steps = []
    result = deconvolve(**unfinished, resume=True, threads=1, progress=lambda *s: steps.append(s))
    assert steps[0][0] == "solving"
    assert 13 - 5 < steps[0][1] <= 13
    assert_same(result, serial["fixed"], 0)


def test_a_checkpoint_of_another_run_is_refused_and_kept(unfinished, serial):
    dirty, psf = unfinished["dirty"], unfinished["psf"]
    for change, reason in [
        ({"gamma": 0.3}, "gamma was 0.2, and is now 0.3"),
        ({"mask": np.ones(dirty.shape)}, "mask was 'auto', and is now 'given'"),
        ({"dirty": dirty[::-1]}, "its dirty cube was another"),
        ({"psf": 2 * psf}, "its PSF was another"),
        ({"dirty": dirty[:3], "psf": psf[:3]}, "it has 7 bands, not 3"),
        ({"resume": False}, "holds the checkpoint of an unfinished run"),
        ({"checkpoint": None}, "need checkpoint"),
        ({"checkpoint": f"{__file__}/state"}, "is not a writable folder"),
    ]:
        with pytest.raises(InputError, match=reason):
            deconvolve(**unfinished | {"resume": True} | change)
    assert_same(deconvolve(**unfinished, resume=True), serial["fixed"], 0)


@pytest.mark.parametrize("failing", ["_write_archive", "flush_file", "flush_folder"])
def test_a_full_disk_leaves_the_previous_checkpoint(unfinished, serial, monkeypatch, failing):
    def no_space(path, *_):
        if not path.exists():
            path.write_bytes(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    before = sorted(unfinished["checkpoint"].rglob("*"))
    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(store, failing, no_space)
        deconvolve(**unfinished, resume=True, checkpoint_every=1)
    assert sorted(unfinished["checkpoint"].rglob("*")) == before
    assert_same(deconvolve(**unfinished, resume=True), serial["fixed"], 0)


def test_damage_and_newer_formats_are_named(unfinished):
    (archive,), manifest = (
        unfinished["checkpoint"].rglob("*.npz"),
        unfinished["checkpoint"] / store.MANIFEST,
    )
    content = bytearray(archive.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 300] = b"\x55" * 300
    newer = json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}).encode()
    for path, damage, reason in [
        (archive, content, "cannot read the checkpoint"),
        (archive, content[:1000], "cannot read the checkpoint"),
        (manifest, newer, "whose format this version cannot read"),
        (manifest, b"[", "cannot read the checkpoint"),
    ]:
        path.write_bytes(damage)
        with pytest.raises(InputError, match=reason):
            deconvolve(**unfinished, resume=True)


def test_other_files_in_the_folder_are_spared(unfinished):
    (unfinished["checkpoint"] / "state-of-the-art").mkdir()
    deconvolve(**unfinished, resume=True, checkpoint_every=7)
    assert [path.name for path in unfinished["checkpoint"].iterdir()] == ["state-of-the-art"]


def edit_manifest(folder, change):
    path = folder / store.MANIFEST
    manifest = json.loads(path.read_text())
    change(manifest["state"]["entries"])
    path.write_text(json.dumps(manifest))


@pytest.mark.quality
def test_another_version_carries_on_without_the_workspace(tmp_path, caplog):
    caplog.set_level("INFO")
    (dirty, psf, *_), _ = CASES["defaults"]()
    expected = deconvolve(dirty, psf)
    stop = 15 + sum(record["stage"] == "tuning" for record in expected.history)
    with pytest.raises(Killed):
        deconvolve(dirty, psf, checkpoint=tmp_path, checkpoint_every=5, progress=die_at(stop))
    edit_manifest(tmp_path, lambda state: state.update(code={"value": "other"}))
    stages = set()
    result = deconvolve(
        dirty, psf, checkpoint=tmp_path, resume=True, progress=lambda stage, _: stages.add(stage)
    )
    assert (
        "Taken over: the model; the support; the weights over the noise; the history" in caplog.text
    )
    assert stages == {"survey", "solving"}
    assert result.history[: stop - 6] == expected.history[: stop - 6]
    assert (result.mu, result.gamma) == pytest.approx((expected.mu, expected.gamma))
    assert distance(result.model, expected.model) < 0.02


def test_an_option_added_since_then_refuses_nothing(unfinished, serial):
    edit_manifest(
        unfinished["checkpoint"],
        lambda state: state["identity"]["entries"]["settings"]["entries"].pop("seed"),
    )
    assert_same(deconvolve(**unfinished, resume=True), serial["fixed"], 0)
