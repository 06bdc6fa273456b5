"""How much memory this process has taken, and how much more it may."""

import contextlib
import ctypes
import resource
from pathlib import Path

import psutil

from muffin_task.runtime.cold import LARGE
from muffin_task.runtime.limits import memory_limits

RUNTIME = 250e6  # bytes for the libraries and the compiler
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names for mallopt


def keep_freed_memory() -> None:
    """Only for a process of our own. glibc would hand each freed image back to the system.

    Taking its pages anew costs a tenth of a run on small images.
    """
    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 32 << 20)
        mallopt(_TRIM_THRESHOLD, 256 << 20)


def return_freed_memory(cube_bytes: int) -> None:
    """Between kinds of work on a large cube, whose arrays do not fit each other's gaps."""
    if cube_bytes >= LARGE:
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


def peak_memory() -> int:
    """The most bytes that this process has held."""
    # Unlike ru_maxrss, Linux's own figure leaves out the parent's peak.
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)


def available_memory(sharers: int = 1) -> float:
    """Free memory, within the limits that a batch system, a container or ``ulimit`` sets.

    ``sharers`` is the number of like processes on this machine.
    """
    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().available / sharers]
    limits += [limit / sharers - used.rss for limit in memory_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            limits.append(limit - used.vms)
    return max(min(limits), 0.0)
