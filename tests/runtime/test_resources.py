"""Limits of a container, cubes that wait on disk, and threads."""

import os
import subprocess
import sys
import threading
from dataclasses import replace

import numpy as np
import psutil
import pytest

from muffin_task import InputError, Settings, deconvolve, image
from muffin_task.deconvolution import memory
from muffin_task.runtime import cold, limits, team
from muffin_task.runtime.memory import available_memory
from muffin_task.solver.memory import estimate_memory
from tests.commands import succeed
from tests.simulated import galaxy, observe

GROUPS = {
    "0::/job/step": {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}
    | {"job/memory.max": "1000", "job/step/memory.max": "max"},
    "4:cpu,cpuacct:/job\n3:memory:/job": {
        "cpu/job/cpu.cfs_quota_us": "250000",
        "cpu/job/cpu.cfs_period_us": "100000",
        "cpu/cpu.cfs_quota_us": "-1",
        "cpu/cpu.cfs_period_us": "100000",
        "memory/job/memory.limit_in_bytes": "1000",
    },
}


@pytest.mark.parametrize("membership", GROUPS, ids=["version 2", "version 1"])
def test_a_containers_limits_hold(membership, tmp_path, monkeypatch):
    for name, text in (GROUPS[membership] | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(limits, "ROOT", tmp_path)
    monkeypatch.setattr(limits, "usable_cores", lambda: frozenset(range(64)))
    assert (limits.available_cores(), limits.available_cores(sharers=2)) == (3, 1)
    assert limits.memory_limits() == [1000]
    assert available_memory() == 0


def test_emission_too_large_for_the_memory_is_refused_once_it_is_found(monkeypatch):
    dirty, psf, *_ = observe(galaxy(), 0.05)
    without_emission = estimate_memory(dirty.shape, psf.shape, Settings(), len(dirty), 1)
    monkeypatch.setattr(memory, "available_memory", lambda _: without_emission + 1e5)
    with pytest.raises(InputError, match=r"diffuse emission over .* use a tight mask"):
        deconvolve(dirty, psf, threads=1)


def test_the_surveys_fit_counts_where_it_spans_the_image(monkeypatch):
    dirty, psf, *_ = observe(galaxy(), 0.05)
    settings = Settings(mu=0.005, gamma=0.2, mask="none", noise_model="white", threads=1, niter=1)
    for_solving = estimate_memory(dirty.shape, psf.shape, settings, len(dirty), 1)
    monkeypatch.setattr(memory, "available_memory", lambda _: for_solving + 1e3)
    with pytest.raises(InputError, match="diffuse emission over"):
        deconvolve(dirty, psf, settings=settings)
    assert deconvolve(dirty, psf, settings=replace(settings, noise=0.05)).model.any()


@pytest.mark.parametrize("has_room", [True, False])
def test_cubes_on_disk_give_the_same_images(has_room, tmp_path, monkeypatch):
    def no_room(*_):
        raise OSError("No space left on device")

    succeed(
        "simulate", "halo", "--imsize=32", "--nchan=2", "--steps=2", "--ms", "--out", tmp_path / "s"
    )
    options = {"imsize": 32, "tuning": "none", "nmajor": 2, "threads": 1, "niter": 20}
    expected = image(tmp_path / "s.ms", **options)
    monkeypatch.setattr(cold, "LARGE", 1)
    if not has_room:
        monkeypatch.setattr(os, "posix_fallocate", no_room, raising=False)
    assert (type(cold.cold_zeros((2, 2), float)) is not np.ndarray) == has_room
    found = image(tmp_path / "s.ms", **options)
    assert expected.model.any()
    for name in ("model", "residual", "image", "psf"):
        assert type(getattr(found, name)) is np.ndarray
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


def test_only_the_cold_cubes_in_use_hold_memory(monkeypatch):
    monkeypatch.setattr(cold, "LARGE", 1)
    plane = np.ones((2048, 2048), np.float32)
    cubes = [cold.cold_zeros((2, *plane.shape), plane.dtype) for _ in range(8)]
    before = psutil.Process().memory_info().rss
    for cube in cubes:
        cube[0] = plane
    assert psutil.Process().memory_info().rss - before < 4 * plane.nbytes
    assert all(band.all() for band in [cube[0] for cube in cubes])
    cold.release_bands()
    assert psutil.Process().memory_info().rss - before < 2 * plane.nbytes


def test_threads_rest_after_tasks_that_gained_nothing(monkeypatch):
    def thread_of(_):
        return threading.get_ident()

    for name in ("_WORTHWHILE", "_SHORT", "_REST"):
        monkeypatch.setattr(team, name, 1e6)
    with team.Team(2) as two:
        two.map(thread_of, range(50))
        assert set(two.map(thread_of, range(50_000))) == {threading.get_ident()}


def test_a_lone_item_gets_the_spare_threads():
    meeting = threading.Barrier(2, timeout=30)
    with team.Team(2) as two:
        (places,) = two.map(lambda _: team.on_spare_threads(lambda _: meeting.wait(), "ab"), [0])
    assert sorted(places) == [0, 1]


@pytest.mark.quality
def test_cached_kernels_give_the_result_of_fresh_ones(tmp_path):
    script = (
        "import hashlib, muffin_task; from tests.simulated import galaxy, observe_sources;"
        "data = observe_sources([(20.3, 12.6, 5, -1, 0)], 0.05, galaxy(4, (48, 48)));"
        "print(hashlib.sha256(muffin_task.deconvolve(*data[:2]).model).hexdigest())"
    )
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    fresh, cached = (
        subprocess.check_output([sys.executable, "-c", script], env=variables) for _ in range(2)
    )
    assert list(tmp_path.rglob("*.nbc"))
    assert fresh == cached
