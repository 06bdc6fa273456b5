"""Room on the disk, and making what was written survive a crash."""

import os
import shutil
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from muffin_task.errors import InputError
from muffin_task.runtime.ranks import Ranks


def require_space(path: Path, size: float, what: str) -> None:
    """Refuse to write ``size`` bytes at ``path``, whose folders need not exist yet."""
    for folder in path.expanduser().absolute().parents:
        try:
            free = shutil.disk_usage(folder).free
        except OSError:
            continue
        if size > free:
            raise InputError(
                f"{what} needs about {size / 1e9:,.1f} GB of disk space, but {folder} has "
                f"{free / 1e9:,.1f} GB free"
            )
        return


def flush_file(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def flush_folder(path: Path) -> None:
    # Some network file systems cannot sync a folder.
    with suppress(OSError):
        flush_file(path)


def replace_text(path: Path, text: str) -> None:
    """Whole or not at all."""
    staged = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        staged.write_text(text, encoding="utf-8")
        staged.replace(path)
    finally:
        with suppress(OSError):
            staged.unlink()


def check_shared(folder: Path, ranks: Ranks) -> None:
    """That all ranks see the root's folder under that name."""
    if ranks.size == 1:
        return
    with ExitStack() as stack:
        name = ""
        if ranks.is_root:
            probe = tempfile.NamedTemporaryFile(prefix=".muffin-", dir=folder)  # noqa: SIM115
            name = Path(stack.enter_context(probe).name).name
        is_seen = ranks.gather((folder / ranks.from_root(name)).exists())
    if not all(is_seen):
        raise InputError(
            f"rank {is_seen.index(False)} does not see the folder {folder.absolute()} of rank 0; "
            "all ranks must write to one shared folder"
        )
