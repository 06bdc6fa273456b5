"""From a path or pattern to the reader of its format."""

import glob
import os
from pathlib import Path

from muffin_task.errors import InputError
from muffin_task.formats.agreement import check_not_taylor_terms
from muffin_task.formats.casa_image.reader import open_casa
from muffin_task.formats.cube import Cube
from muffin_task.formats.fits.reader import open_fits
from muffin_task.formats.wsclean.reader import has_wsclean_name, open_wsclean

PathLike = str | os.PathLike[str]


def open_cube(source: PathLike) -> Cube:
    """Open a FITS file, a CASA image folder, or a pattern over WSClean's per-channel files.

    Only headers are read. A path that exists is never taken as a pattern.
    """
    name = os.fspath(source)
    if not name:
        raise InputError("the name of an input file is empty")
    try:
        path = Path(name).expanduser()
        if path.exists():
            return _open_path(path)
        if not any(sign in name for sign in "*?["):
            raise InputError(f"{name} does not exist")
        matches = _expand(path)
        if not matches:
            raise InputError(f"no file matches {name}")
        check_not_taylor_terms(name, matches)
        if len(matches) == 1 and not has_wsclean_name(matches[0]):
            return _open_path(matches[0])
        return open_wsclean(name, matches)
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot read {name}: {getattr(error, 'strerror', error)}") from error


def _open_path(path: Path) -> Cube:
    if path.is_dir():
        return open_casa(path)
    if not path.is_file():
        raise InputError(f"{path} is not a regular file")
    return open_fits(path)


def _expand(pattern: Path) -> list[Path]:
    """Match a pattern, taking glob characters literally where they are part of real names."""
    folder = glob.escape(str(pattern.parent)) if pattern.parent.is_dir() else str(pattern.parent)
    for name in (pattern.name.replace("[", "[[]"), pattern.name):
        if matches := glob.glob(f"{folder}/{name}"):  # noqa: PTH207 (the folder may be a pattern)
            return sorted(map(Path, matches))
    return []
