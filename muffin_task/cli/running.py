"""Running a command's job: alone, on the ranks of a launcher, or on ranks that it starts."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

from muffin_task.cli.reporting import reporting
from muffin_task.options.settings import Settings
from muffin_task.runtime.environment import launched_world
from muffin_task.runtime.launch import Job, launch
from muffin_task.runtime.memory import keep_freed_memory
from muffin_task.runtime.ranks import joining

Value = TypeVar("Value")


@contextmanager
def importing() -> Iterator[None]:
    """Spares the garbage collector the libraries' objects, which would cost it half a second."""
    known = len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > known:
            gc.freeze()
        gc.enable()


def run_job(job: Job[Value], settings: Settings, quiet: bool) -> Value:
    keep_freed_memory()
    comm = launched_world(settings.ranks)
    with reporting(settings.iteration_limit, quiet) as progress:
        if comm is None and settings.ranks is not None and settings.ranks > 1:
            return launch(job, settings.ranks, progress)
        with joining(comm) as ranks:
            ranks.expect(settings.ranks)
            return job(progress if ranks.is_root else None, ranks)
