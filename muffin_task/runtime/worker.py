"""What each rank started by `muffin_task.runtime.launch` runs."""

import fcntl
import json
import logging
import os
import shutil
import sys
import threading
from functools import partial
from pathlib import Path
from typing import Any

from muffin_task.runtime import parcel
from muffin_task.runtime.environment import launched_as, launched_world
from muffin_task.runtime.launch import EVENT, JOB, LIFELINE, OUTCOME
from muffin_task.runtime.memory import keep_freed_memory
from muffin_task.runtime.ranks import joining, portable


def _report(*event: Any) -> None:
    print(EVENT + json.dumps(event), flush=True)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _report("log", record.name, record.levelno, record.getMessage())


def _end_with_the_caller(folder: Path) -> None:
    try:
        with (folder / LIFELINE).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)


def main(folder: Path) -> None:
    threading.Thread(target=_end_with_the_caller, args=[folder], daemon=True).start()
    keep_freed_memory()
    rank = launched_as()[0]
    try:
        with joining(launched_world(None)) as ranks:
            job, level = parcel.load(folder / JOB, mapped=True)
            if ranks.is_root:
                logging.getLogger("muffin_task").addHandler(_Handler())
                logging.getLogger("muffin_task").setLevel(level)
                _report("root", os.getpid())
            outcome = job(partial(_report, "progress") if ranks.is_root else None, ranks)
            if ranks.is_root:
                parcel.save(outcome, folder / OUTCOME)
    except BaseException as error:
        if rank == 0:
            parcel.save(portable(error, rank), folder / OUTCOME)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
