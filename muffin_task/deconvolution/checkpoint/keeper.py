"""When a checkpoint is written, and whether one belongs to this run."""

import json
import logging
import signal
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task.deconvolution.checkpoint import format_1
from muffin_task.deconvolution.checkpoint.format import (
    VERSION,
    SavedPlane,
    SavedRun,
    decode,
    encode,
)
from muffin_task.deconvolution.protocol import Cycle, Deconvolver, Forgetful, Snapshot, Task
from muffin_task.deconvolution.result import Result
from muffin_task.errors import InputError, Interrupted
from muffin_task.options.settings import CUBE_OPTIONS, Settings
from muffin_task.runtime.fingerprint import fingerprint
from muffin_task.runtime.ranks import ALONE, Ranks
from muffin_task.runtime.share import Share
from muffin_task.runtime.signals import deferring_signals
from muffin_task.runtime.store import Store, stored_mark

logger = logging.getLogger(__name__)

_CHANGED = "{key} was {was!r}, and is now {now!r}"
_GRACE = 5.0  # seconds in which a stopped pass may end, so that its cycle is saved


class Checkpoint:
    """That of a whole job. Without a store it only stops all ranks together."""

    def __init__(self, store: Store | None, run: SavedRun, every: int | None, ranks: Ranks) -> None:
        self.store, self._run, self._every, self._ranks = store, run, every, ranks
        self._iterations = self._signal = 0
        self._signalled = 0.0  # when
        self._is_ahead = False  # of what is stored
        self._is_written = bool(run.planes)

    def require(self, name: str, values: Mapping[str, Any], reason: str = _CHANGED) -> None:
        """Keep JSON values, and refuse a checkpoint that has others."""
        self.agree(self._run.identity.setdefault(name, {}), values, reason)

    def agree(self, saved: dict[str, Any], values: Mapping[str, Any], reason: str) -> None:
        """Only what was saved is compared, so an option added since then refuses nothing."""
        values = json.loads(json.dumps(values))
        for key, was in saved.items():
            if self.store and was != (now := values.get(key)):
                raise self.store.refusal(reason.format(key=key, was=was, now=now))
        saved.update(values)

    def plane(self, name: str) -> "Keeper":
        return Keeper(self, self._run.planes.setdefault(name, SavedPlane()))

    def begin_writing(self, prefix: str | None) -> None:
        """From now on the outputs, and new columns, are this run's own."""
        if self.store:
            self.store.mark(_place(prefix))

    def request_stop(self, number: int) -> None:
        self._signalled = time.monotonic()
        self._signal = number

    def check(self) -> None:
        """For one rank and any thread, in work that cannot be saved. The others learn of it."""
        has_waited = time.monotonic() - self._signalled > _GRACE
        if self._signal and (has_waited or not (self.store and self._is_ahead)):
            raise self._interruption(self._signal)

    def pause(
        self,
        plane: SavedPlane,
        deconvolver: Deconvolver | Forgetful,
        iterations: int,
        save: bool = False,
    ) -> None:
        self._iterations += iterations
        self._is_ahead = True
        stop = max(self._ranks.gather(self._signal))
        if self.store and (stop or save or (self._every and self._iterations >= self._every)):
            plane.minor_cycle = deconvolver.snapshot()
            self.store.write(encode(self._run))
            plane.minor_cycle, self._iterations = None, 0
            self._is_ahead = False
            self._is_written = True
        if stop:
            raise self._interruption(stop)

    def _interruption(self, number: int) -> Interrupted:
        message = f"stopped by {signal.Signals(number).name}"
        if self.store and self._is_written:
            message += f"; resume to carry on from the checkpoint {self.store.folder}"
        return Interrupted(message, number)


class Keeper:
    """One polarisation's part in a checkpoint. By default nothing is ever saved."""

    def __init__(self, checkpoint: Checkpoint | None = None, plane: SavedPlane | None = None):
        self._checkpoint = checkpoint or Checkpoint(None, SavedRun(), None, ALONE)
        self._plane = plane or SavedPlane()
        self._has_run, self._is_resumed = False, bool(self._plane.minor_cycle or self._plane.result)

    @property
    def result(self) -> Result | None:
        return self._plane.result

    def keep(self, result: Result) -> None:
        self._plane.result = result

    @property
    def is_stored(self) -> bool:
        return self._checkpoint.store is not None

    def has_cube(self, name: str) -> bool:
        """Whether it holds the fingerprint of one by that name."""
        return name in self._plane.inputs

    def check(self) -> None:
        self._checkpoint.check()

    def require_cubes(self, task: Task, cubes: Mapping[str, np.ndarray | None]) -> None:
        """Refuse a checkpoint made with others than these, or than those among the settings."""
        if self._checkpoint.store:
            given = {**cubes} | {name: getattr(task.settings, name) for name in CUBE_OPTIONS}
            marks = {
                n: fingerprint(c, task.share) for n, c in given.items() if isinstance(c, np.ndarray)
            }
            self._checkpoint.agree(self._plane.inputs, marks, "its {key} was another")

    def run(self, deconvolver: Deconvolver, task: Task, cycle: Cycle) -> Result:
        """One minor cycle. Before each but the first, the state is saved."""
        checkpoint, plane = self._checkpoint, self._plane
        if self._has_run:
            checkpoint.pause(plane, deconvolver, 0, save=True)
        elif self._is_resumed:
            deconvolver.resume(self._take_snapshot(task, cycle))
        self._has_run = True
        return deconvolver.run(cycle, lambda done: checkpoint.pause(plane, deconvolver, done))

    def pause(self, iterations: int) -> None:
        """For work that follows the last cycle, and starts again if it is stopped."""
        self._checkpoint.pause(self._plane, Forgetful(), iterations)

    def _take_snapshot(self, task: Task, cycle: Cycle) -> Snapshot:
        snapshot, self._plane.minor_cycle = self._plane.minor_cycle or Snapshot(), None
        if isinstance(snapshot, format_1.ScaledSnapshot):
            snapshot = snapshot.in_users_units(task, cycle)
        last = self.result
        keeps_workspace = task.settings.deconvolver == "muffin" and not task.settings.lines
        if snapshot.workspace or not keeps_workspace:
            return snapshot
        if last and last.mu is not None and last.gamma is not None and not snapshot.weights:
            noise = last.noise[task.share.slice]
            scale = 1 if snapshot.noise is None else task.share.median(snapshot.noise / noise)
            snapshot = replace(
                snapshot,
                weights={"mu": scale * last.mu, "gamma": scale * last.gamma},
                noise=noise if snapshot.noise is None else snapshot.noise,
            )
        kept = ["the finished major cycles"] * bool(last and last.cycles)
        kept += ["the model"] * (snapshot.stage == "solving")
        kept += ["the support"] * (snapshot.stage not in (None, "survey"))
        kept += ["the weights over the noise"] * bool(snapshot.weights) + ["the history"] * bool(
            snapshot.history
        )
        anew = [
            "the survey and noise",
            *["the weights"] * (not snapshot.weights),
            "the dual variables",
        ]
        logger.info(
            "the checkpoint is from another version. Taken over: %s. Worked out anew: %s",
            "; ".join(kept) or "nothing",
            "; ".join(anew),
        )
        return snapshot


@contextmanager
def checkpointing(
    settings: Settings, share: Share, overwrite: bool = False
) -> Iterator[Checkpoint]:
    """The checkpoint is removed when the block succeeds."""
    store, run = None, SavedRun()
    if settings.checkpoint is not None:
        store = Store(Path(settings.checkpoint).expanduser(), share, VERSION)
        run = _open(store, settings.resume, overwrite)
    elif settings.resume or settings.checkpoint_every:
        raise InputError("resume and checkpoint_every need checkpoint, the name of a folder")
    checkpoint = Checkpoint(store, run, settings.checkpoint_every, share.ranks)
    checkpoint.require("settings", settings.decisive)
    with ExitStack() as stack:
        # An exception raised at just any moment could leave the ranks out of step.
        if store or share.ranks.size > 1:
            stack.enter_context(deferring_signals(checkpoint.request_stop, share.ranks.is_root))
        yield checkpoint
        if store:
            store.remove()


def resumes_writing(settings: Settings, prefix: str | None) -> bool:
    """Whether the stopped run had begun to write those outputs, which may then be replaced."""
    if not settings.resume or settings.checkpoint is None:
        return False
    return stored_mark(Path(settings.checkpoint).expanduser()) == _place(prefix)


def _place(prefix: str | None) -> str:
    return str(Path(prefix or "").expanduser().resolve())


def _open(store: Store, resume: bool, overwrite: bool) -> SavedRun:
    store.check_writable()
    exists = store.exists()
    if resume and not exists:
        # The run may have been killed before its first.
        logger.warning("there is no checkpoint in %s, so the run starts anew", store.folder)
        return SavedRun()
    if exists and not (resume or overwrite):
        raise InputError(
            f"{store.folder} holds the checkpoint of an unfinished run; resume it, or delete it"
        )
    if not resume:
        store.unmark()
        return SavedRun()
    logger.info("resuming from %s", store.folder)
    version, state = store.read()
    with store.reading():
        return format_1.migrate(state) if version == 1 else decode(state)
