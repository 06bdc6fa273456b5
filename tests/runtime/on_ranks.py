"""Run under mpiexec by test_ranks.py: ``on_ranks TASK FOLDER``. Each rank pickles what it got."""

import itertools
import os
import pickle
import signal
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

from muffin_task import deconvolve
from muffin_task.runtime.ranks import joining
from muffin_task.runtime.share import Share
from tests.runtime.cases import CASES, shrink_limits, steps_of

WORLD = MPI.COMM_WORLD


def outcome(*cubes, **options):
    try:
        return deconvolve(*cubes, **options)
    except BaseException as error:
        return error


def cases(folder):
    """On all five ranks, then on two and three of them side by side."""
    results = {}
    for comm in (WORLD, WORLD.Split(WORLD.rank < 2)):
        for name, make in CASES.items():
            data, options = make()
            cubes = data[:2] if comm.rank == 0 or comm.size == 3 else (None, None)
            results[name, comm.size] = deconvolve(*cubes, comm=comm, **options)
    return results


def at(moment, rank, action):
    def progress(*now):
        if moment and now[0] == moment[0] and now[1] >= moment[1] and WORLD.rank == rank:
            action()

    return progress


def errors(folder):
    data, options = CASES["fixed"]()
    negative = data.psf.copy()
    negative[-1] *= -1
    calls = {
        "input": ((data.dirty, negative), {}),
        "option": (data[:2], {"niter": -1} if WORLD.rank == 2 else {}),
        "differing": ((data.dirty + WORLD.rank, data.psf), {}),
        "count": (data[:2], {"ranks": 2}),
        "bug": (data[:2], {"progress": at(("solving", 5), 1, lambda: 1 / 0)}),
        "idle": ((data.dirty[-2:], negative[-2:]), {}),
        "divergence": (data[:2], {"solver": "paper", "tau": 1.0}),
        "afterwards": (data[:2], {}),
    }
    return {n: outcome(*cubes, comm=WORLD, **options | own) for n, (cubes, own) in calls.items()}


def relay(folder):
    """Pass a run from three ranks to two and back, stopping it in every stage."""
    results = {}
    for name in ("defaults", "many_bands"):
        data, options = CASES[name]()
        options |= {"checkpoint": folder / name}
        moments = [("survey", 16), ("tuning", 13), ("solving", 37 if name == "many_bands" else 75)]
        for count, moment in enumerate([*moments, None]):
            comm = WORLD.Split(count % 2 and WORLD.rank == 2)
            stop = at(moment, 1, lambda: os.kill(os.getpid(), signal.SIGTERM))
            if comm.size > 1:
                results[name, count] = outcome(
                    *data[:2], comm=comm, progress=stop, resume=count > 0, **options
                )
            WORLD.Barrier()
    return results


def sums(folder):
    """Of noise in whole steps, among each run of the ranks."""
    found = {}
    with joining(WORLD) as ranks:
        share = Share(ranks.size, ranks)
        for first, last in itertools.combinations_with_replacement(range(ranks.size), 2):
            before = ranks.bytes_sent
            total = share.total(steps_of(ranks.rank), np.float32, range(first, last + 1))
            found[first, last] = total, ranks.bytes_sent - before
    return found


def long_message(folder):
    count = 2**31 + 5
    with joining(WORLD) as ranks:
        array = np.zeros(count, np.uint8)
        if ranks.is_root:
            array[[0, 2**30, 2**31, -1]] = 1, 2, 3, 4
        ranks.exchange(*([[(1, array)], []] if ranks.is_root else [[], [(0, array)]]))
    return array[[0, 2**30, 2**31, -1]].tolist()


if __name__ == "__main__":
    task, folder = sys.argv[1], Path(sys.argv[2])
    if task != "long_message":
        shrink_limits()
    (folder / f"{WORLD.rank}.pickle").write_bytes(pickle.dumps(globals()[task](folder)))
