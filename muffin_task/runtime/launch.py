"""Running a job on MPI ranks from a process that is not one of them.

The job and its outcome pass through a private temporary folder, and progress and log messages
through the root's standard output. `muffin_task.runtime.worker` is the other end.
"""

import fcntl
import importlib.util
import json
import logging
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from muffin_task.errors import InputError, Interrupted, MuffinError
from muffin_task.runtime import parcel
from muffin_task.runtime.environment import INSTALL_HINT
from muffin_task.runtime.progress import Progress
from muffin_task.runtime.ranks import Ranks
from muffin_task.runtime.signals import deferring_signals

Value = TypeVar("Value")
Job = Callable[[Progress | None, Ranks], Value]

EVENT = "muffin-event "
JOB, OUTCOME, LIFELINE = "job", "outcome", "lifeline"

# Through these the caller's own launcher or batch system would claim the new ranks.
_FOREIGN = ("PMI_", "PMIX_", "OMPI_COMM_WORLD_", "MV2_COMM_WORLD_", "SLURM_", "PBS_", "LSB_", "PE_")
_SETTINGS = {
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    # Open MPI 4 and 5 would refuse more ranks than cores, and tie each rank's threads to one core.
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def find_mpiexec() -> str:
    """The one installed with this Python comes first, since mpi4py prefers its library."""
    if importlib.util.find_spec("mpi4py") is None:
        raise InputError(f"several ranks need mpi4py; {INSTALL_HINT}")
    search = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    name = os.environ.get("MUFFIN_MPIEXEC", "mpiexec")
    if (path := shutil.which(name, path=search)) is None:
        raise InputError(f"several ranks need {name}, which was not found; {INSTALL_HINT}")
    return path


def launch(job: Job[Value], count: int, progress: Progress | None) -> Value:
    """What ``job`` returns on the root, or the error that it raises. One rank needs no MPI."""
    launcher = [find_mpiexec(), "-n", str(count)] if count > 1 else []
    command = [*launcher, sys.executable, "-m", f"{__package__}.worker"]
    level = logging.getLogger("muffin_task").getEffectiveLevel()
    with tempfile.TemporaryDirectory(prefix="muffin-") as name:
        folder, relay = Path(name), _Relay(progress)
        parcel.save((job, level), folder / JOB)
        with deferring_signals(relay.request_stop, announce=True):
            relay.run([*command, name], folder / LIFELINE)
        if not (folder / OUTCOME).exists():
            raise relay.failure()
        outcome = parcel.load(folder / OUTCOME, mapped=False)
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


class _Relay:
    def __init__(self, progress: Progress | None) -> None:
        self._progress, self._other_output = progress, deque[str](maxlen=20)
        self._root = self._signal = 0

    def run(self, command: list[str], lifeline: Path) -> None:
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_FOREIGN)}
        environment |= _SETTINGS | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        with lifeline.open("w") as lock:
            # The ranks end when this lock is released, even if by kill -9.
            fcntl.flock(lock, fcntl.LOCK_EX)
            # In a session of its own the launcher gets no Ctrl-C, on which it may kill the ranks.
            with subprocess.Popen(
                command,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                encoding="utf-8",
                errors="replace",
                start_new_session=True,
            ) as process:
                try:
                    for line in process.stdout or ():
                        self._handle(line)
                except BaseException:
                    fcntl.flock(lock, fcntl.LOCK_UN)
                    raise

    def request_stop(self, number: int) -> None:
        self._signal = number
        if self._root:
            with suppress(ProcessLookupError):
                os.kill(self._root, number)

    def failure(self) -> BaseException:
        if self._signal:
            return Interrupted("stopped before any state could be saved", self._signal)
        output = "".join(self._other_output).strip()
        return MuffinError(f"the ranks ended without a result, perhaps out of memory:\n{output}")

    def _handle(self, line: str) -> None:
        if EVENT not in line:
            self._other_output.append(line)
            return
        (kind, *details), _ = json.JSONDecoder().raw_decode(line.partition(EVENT)[2])
        if kind == "log":
            logging.getLogger(details[0]).log(details[1], "%s", details[2])
        elif kind == "progress" and self._progress is not None:
            self._progress(*details)
        elif kind == "root":
            self._root = details[0]
            if self._signal:
                self.request_stop(self._signal)
