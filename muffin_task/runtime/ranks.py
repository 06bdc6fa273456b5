"""Messages between MPI ranks, arranged so that an error on one rank is raised on all.

Every transfer begins with a roll call. A rank that has failed answers the next one with its error,
whatever the others had meant to send, so nobody waits for it. Without a communicator there is one
rank, and MPI is never imported.
"""

import logging
import os
import pickle
import socket
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from muffin_task.errors import InputError, MuffinError
from muffin_task.runtime.limits import available_cores, usable_cores

Value = TypeVar("Value")
Message = tuple[int, np.ndarray]  # the other rank, and a contiguous array

MAX_MESSAGE_BYTES = 1 << 30  # MPI 3 counts in 32 bits, so longer arrays go in pieces
_SPINNING, _LONGEST_NAP = 0.005, 0.02  # seconds


class _RankError(RuntimeError):
    """An unforeseen error on another rank."""


class Ranks:
    """All ranks must call the methods in the same order, each from one thread."""

    def __init__(self, comm: Any = None) -> None:
        self._comm, self._failed = comm, False
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.is_root = self.rank == 0
        self.bytes_sent = 0  # by `exchange`

    def expect(self, count: int | None) -> None:
        if count not in (None, self.size):
            raise InputError(f"ranks is {count}, but {self.size} are already running")

    def gather(self, value: Value) -> list[Value]:
        """Every rank's small value, on every rank."""
        return [value] if self.size == 1 else self._roll_call(value)

    def from_root(self, value: Value) -> Value:
        return self.gather(value if self.is_root else None)[0]  # type: ignore[return-value]

    def wait_for_all(self) -> None:
        self.gather(None)

    def exchange(self, outgoing: Sequence[Message], incoming: Sequence[Message]) -> None:
        """Send and fill arrays. Between two ranks, they pair up in the order given."""
        if self.size == 1:
            return
        receives = [(piece, peer) for peer, array in incoming for piece in _pieces(array)]
        sends = [(piece, peer) for peer, array in outgoing for piece in _pieces(array)]
        self.bytes_sent += sum(piece.size for piece, _ in sends)
        self.wait_for_all()
        requests = [self._comm.Irecv(*message) for message in receives]
        _wait(requests + [self._comm.Isend(*message) for message in sends])

    def broadcast(self, array: np.ndarray) -> None:
        """Overwrite ``array`` with the root's."""
        if self.size > 1:
            pieces = _pieces(array)
            self.wait_for_all()
            _wait([self._comm.Ibcast(piece) for piece in pieces])

    @cached_property
    def neighbours(self) -> list[frozenset[int]]:
        """The cores open to each rank on this machine, this one included."""
        host = socket.gethostname()
        return [cores for name, cores in self.gather((host, usable_cores())) if name == host]

    def threads(self, wanted: int | None) -> int:
        """At most this rank's part of the cores, whether or not the launcher bound it to some."""
        own = usable_cores()
        if self.size == 1:
            return wanted or available_cores()
        cores = available_cores(max(1, sum(bool(own & other) for other in self.neighbours)))
        return min(wanted or cores, cores)

    @contextmanager
    def first(self, count: int) -> Iterator["Ranks | None"]:
        """The group of the first ``count`` ranks, and None on the rest, which wait for them."""
        if count >= self.size:
            yield self
            return
        self.wait_for_all()
        inside = self.rank < count
        with _group(self._comm.Split(int(inside))) as group:
            yield group if inside else None
        self.wait_for_all()

    def _roll_call(self, value: Any, failed: bool = False) -> list[Any]:
        payload = np.frombuffer(b"" if value is None else pickle.dumps(value), np.uint8)
        answer, answers = np.array([payload.size, failed]), np.empty((self.size, 2), int)
        _wait([self._comm.Iallgather(answer, answers)], patient=True)
        sizes, failures = answers.T
        if not sizes.any():
            return [None] * self.size
        payloads = np.empty(sizes.sum(), np.uint8)
        _wait([self._comm.Iallgatherv(payload, (payloads, sizes.tolist()))])
        parts = np.split(payloads, np.cumsum(sizes)[:-1])
        self._failed = bool(failures.any())
        if self._failed and not failed:
            raise pickle.loads(parts[failures.argmax()].data)
        return [pickle.loads(part.data) if part.size else None for part in parts]


ALONE = Ranks()


@contextmanager
def joining(comm: Any) -> Iterator[Ranks]:
    """The ranks of ``comm``, or this process alone. Only the root logs."""
    if comm is None:
        yield ALONE
        return
    if not hasattr(comm, "Iallgatherv") or not comm or comm.Is_inter():
        raise InputError(f"comm must be an intracommunicator of mpi4py, not {comm!r}")
    package = logging.getLogger("muffin_task")
    level = package.level
    # A duplicate keeps our messages apart from the caller's.
    with _group(comm.Dup()) as ranks:
        try:
            package.setLevel(level if ranks.is_root else logging.CRITICAL)
            yield ranks
        finally:
            package.setLevel(level)


@contextmanager
def _group(comm: Any) -> Iterator[Ranks]:
    ranks = Ranks(comm)
    try:
        yield ranks
        ranks.wait_for_all()
    except BaseException as error:
        if ranks.size > 1 and not ranks._failed:
            ranks._roll_call(portable(error, ranks.rank), failed=True)
        raise
    finally:
        comm.Free()


def portable(error: BaseException, rank: int) -> BaseException:
    """An error that another process can unpickle, with the traceback of an unforeseen one."""
    if isinstance(error, MuffinError | KeyboardInterrupt | _RankError):
        return error
    if isinstance(error, MemoryError):
        return MemoryError(str(error))
    return _RankError(f"rank {rank} failed:\n{''.join(traceback.format_exception(error))}")


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    if not array.flags.c_contiguous:
        raise ValueError("only contiguous arrays can be sent")
    flat = array.reshape(-1).view(np.uint8)
    return [flat[i : i + MAX_MESSAGE_BYTES] for i in range(0, flat.size, MAX_MESSAGE_BYTES)]


def _wait(requests: list[Any], patient: bool = False) -> None:
    """Unlike MPI's own wait, this leaves the core to a rank that still has work."""
    start = time.perf_counter()
    while requests and not requests[0].Testall(requests):
        waited = time.perf_counter() - start
        if patient and waited > _SPINNING:
            time.sleep(min(waited / 50, _LONGEST_NAP))
        else:
            os.sched_yield()
