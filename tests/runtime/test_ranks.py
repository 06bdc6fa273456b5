"""The library on real MPI ranks."""

import logging
import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest

from muffin_task import DivergenceError, InputError, deconvolve
from muffin_task.deconvolution.rounded_means import RoundedMean, rounded_sum
from muffin_task.runtime import ranks
from muffin_task.runtime.packing import pack
from muffin_task.runtime.share import Share, split
from tests.runtime.cases import CASES, assert_same, steps_of


@pytest.fixture(scope="module")
def on_ranks(mpiexec, run, tmp_path_factory):
    def on_ranks(count, task):
        folder = tmp_path_factory.mktemp(task)
        done = run(*mpiexec(count), "-m", "mpi4py", "-m", "tests.runtime.on_ranks", task, folder)
        assert done.returncode == 0, done.stderr
        return [pickle.loads((folder / f"{r}.pickle").read_bytes()) for r in range(count)]

    return on_ranks


@pytest.fixture(scope="module")
def distributed(on_ranks, serial):
    return on_ranks(5, "cases")


@pytest.mark.mpi
@pytest.mark.parametrize("name", CASES)
def test_every_rank_of_2_3_and_5_gets_the_serial_result(name, serial, distributed):
    results = [
        (size, result) for own in distributed for (n, size), result in own.items() if n == name
    ]
    assert sorted(size for size, _ in results) == [2] * 2 + [3] * 3 + [5] * 5
    for _, result in results:
        assert_same(result, serial[name], 1e-10 if result.model.dtype == float else 1e-5)


@pytest.mark.mpi
def test_an_error_on_one_rank_is_raised_on_all(on_ranks, serial):
    expected = {
        "input": (InputError, "band 6 has a negative peak"),
        "option": (InputError, "niter must be"),
        "differing": (InputError, "rank 1 has other cubes"),
        "count": (InputError, "ranks is 2, but 3 are already running"),
        "bug": (RuntimeError | ZeroDivisionError, "division by zero"),
        "idle": (InputError, "band 1 has a negative peak"),
        "divergence": (DivergenceError, "diverged"),
    }
    for outcomes in on_ranks(3, "errors"):
        for name, (kind, text) in expected.items():
            assert isinstance(outcomes[name], kind), name
            assert text in str(outcomes[name])
        assert_same(outcomes["afterwards"], serial["fixed"], 1e-10)


@pytest.mark.mpi
def test_a_run_resumes_on_another_number_of_ranks(on_ranks, serial):
    outcomes = on_ranks(3, "relay")[0]
    for name in ("defaults", "many_bands"):
        assert all("stopped by SIGTERM" in str(outcomes[name, count]) for count in range(3))
        assert_same(outcomes[name, 3], serial[name], 1e-5)


@pytest.mark.mpi
def test_a_sum_reaches_just_the_ranks_among_which_it_is_made_in_twelve_bits_a_pixel(on_ranks):
    found = on_ranks(5, "sums")
    for first, last in found[0]:
        expected = sum(map(steps_of, range(first, last + 1)))
        totals, sent = zip(*(own[first, last] for own in found), strict=True)
        for total in totals[first : last + 1]:
            np.testing.assert_array_equal(total, expected)
        assert not any(sent[:first] + sent[last + 1 :])
        assert sum(sent) == pytest.approx(2 * (last - first) * 1.5 * expected.size, rel=0.02)


@pytest.mark.parametrize(
    ("values", "most_bytes"),
    [
        (np.random.default_rng(0).normal(size=(40, 50)), 8),
        (steps_of(0), 1.6),
        (np.arange(-2050, 2051, dtype=np.float32), 1.6),
        (np.where(np.eye(200), np.nan, 0), 0.1),
        (np.r_[np.arange(-40_000.0, 40_000), np.inf, np.nan, 0.5], 5),
        (np.empty((0, 3)), 0),
    ],
)
def test_packing_loses_nothing(values, most_bytes):
    packed, unpacked = pack(values), np.zeros_like(values)
    packed.add_to(unpacked)
    np.testing.assert_array_equal(unpacked, values)
    assert sum(part.nbytes for part in packed) <= most_bytes * values.size


@pytest.mark.parametrize("bands", [2, 1000])
def test_a_rounded_mean_is_the_mean_to_a_small_part_of_its_noise(bands):
    rng = np.random.default_rng(0)
    cube = rng.normal(size=(bands, 9, 37)).astype(np.float32)
    cube[:, 4, 5] = 1e3
    hidden = rng.random(cube.shape) < 0.3
    weights = rng.dirichlet(np.full(bands, 9))
    noise = np.linalg.norm(weights)
    mean = RoundedMean(Share(bands), np.arange(bands), weights, noise)
    terms = weights[:, None, None] * cube
    for found, expected in (
        (mean.alone(cube), terms.sum(axis=0)),
        (mean.alone(cube, hidden), terms.sum(axis=0, where=~hidden)),
        (rounded_sum(Share(bands), terms, cube.shape[1:], noise), terms.sum(axis=0)),
    ):
        assert np.mean((found - expected) ** 2) < 0.002 * noise**2


@pytest.mark.mpi
def test_a_message_may_have_over_two_billion_elements(on_ranks):
    assert on_ranks(2, "long_message")[1] == [1, 2, 3, 4]


@pytest.mark.mpi
def test_ranks_keyword_starts_them_and_relays_progress_and_warnings(mpiexec, caplog):
    (dirty, psf, *_), options = CASES["fixed"]()
    psf[3] = 0
    calls = {1: [], 3: []}
    with caplog.at_level(logging.WARNING):
        results = [
            deconvolve(
                dirty, psf, ranks=n, progress=lambda *now, n=n: calls[n].append(now), **options
            )
            for n in calls
        ]
    assert_same(*results, 1e-10)
    assert calls[3] == calls[1]
    assert caplog.text.count("flagged bands get no weight") == 2
    assert "mpi4py.MPI" not in sys.modules
    with pytest.raises(InputError, match="band 0 has a negative peak"):
        deconvolve(dirty, -psf, ranks=2)


def test_missing_mpi_is_named(monkeypatch):
    (dirty, psf, *_), _ = CASES["two_bands"]()
    monkeypatch.setenv("MUFFIN_MPIEXEC", "no-such-launcher")
    with pytest.raises(InputError, match="install the 'mpi' extra"):
        deconvolve(dirty, psf, ranks=2)
    with pytest.raises(InputError, match="comm must be an intracommunicator"):
        deconvolve(dirty, psf, comm=4)


@pytest.mark.parametrize(
    ("neighbours", "wanted", "expected"),
    [
        ([range(8)] * 2, None, 4),
        ([range(8)] * 3, 8, 2),
        ([range(8)] * 2, 1, 1),
        ([range(8)] * 9, None, 1),
        ([range(8), range(8, 16)], None, 8),
        ([range(8), range(8, 16)] * 2, None, 4),
    ],
)
def test_ranks_times_threads_fit_the_cores(monkeypatch, neighbours, wanted, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr("muffin_task.runtime.limits.MEMBERSHIP", Path("no such file"))
    group = ranks.Ranks()
    group.size, group.neighbours = len(neighbours), list(map(frozenset, neighbours))
    assert group.threads(wanted) == expected


def test_bands_are_split_evenly_and_in_order():
    for bands, size in np.random.default_rng(0).integers(1, 40, (50, 2)).tolist():
        runs = split(bands, size)
        assert [band for run in runs for band in run] == list(range(bands))
        assert max(map(len, runs)) - min(map(len, runs)) <= 1
        if size <= bands:
            group = ranks.Ranks()
            group.size = size
            assert all(band in runs[Share(bands, group).owner(band)] for band in range(bands))
