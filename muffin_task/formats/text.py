"""Text files as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from muffin_task.errors import InputError
from muffin_task.formats.opening import PathLike

_LARGEST = 1 << 26  # bytes


def read_lines(source: PathLike) -> list[str]:
    try:
        with Path(source).expanduser().open("rb") as stream:
            raw = stream.read(_LARGEST + 1)
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from error
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text or len(raw) > _LARGEST:
        raise InputError(f"{source} is not a text file")
    return re.split(r"\r\n|\r|\n", text.replace("\xa0", " "))
