"""The checkpoint folder: a manifest, and one archive of arrays for each rank that wrote it.

A new state goes into a folder of its own, and counts only once the manifest is replaced. So the
previous one stays whole whenever the writing stops.
"""

import json
import os
import re
import secrets
import shutil
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task.errors import InputError
from muffin_task.runtime.cold import release_bands
from muffin_task.runtime.disk import check_shared, flush_file, flush_folder
from muffin_task.runtime.share import Share
from muffin_task.runtime.state import ByBand, State
from muffin_task.version import __version__

FORMAT = "muffin-checkpoint"
MANIFEST = "checkpoint.json"
_MARK = "writing.json"
_STATE_FOLDER = re.compile(r"state-[0-9a-f]{12}")
# The run computes with these values unseen, whereas it compares the others with its own.
_CHECKSUMMED = "planes/"
_DAMAGE = (
    OSError, ValueError, LookupError, TypeError, AttributeError, EOFError, OverflowError,
    RuntimeError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error,
)  # fmt: skip


def stored_values(folder: Path, *names: str) -> dict[str, Any]:
    """The plain values at that place in the state.

    There are none if the checkpoint cannot be read, which `Store.read` explains.
    """
    with suppress(*_DAMAGE):
        entries = json.loads((folder / MANIFEST).read_bytes())["state"]["entries"]
        for name in names:
            entries = entries[name]["entries"]
        return {name: entry["value"] for name, entry in entries.items()}
    return {}


def stored_mark(folder: Path) -> str | None:
    """See `Store.mark`."""
    with suppress(*_DAMAGE):
        return json.loads((folder / _MARK).read_bytes())
    return None


class Store:
    def __init__(self, folder: Path, share: Share, version: int) -> None:
        """It writes that version of the format, and reads no later one."""
        self.folder, self._share, self._ranks, self._version = folder, share, share.ranks, version
        self._manifest: dict[str, Any] = {}

    def exists(self) -> bool:
        return self._ranks.from_root(os.path.lexists(self.folder / MANIFEST))

    def check_writable(self) -> None:
        nearest = next(p for p in (self.folder, *self.folder.parents) if os.path.lexists(p))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise InputError(
                f"cannot write the checkpoint {self.folder}: {nearest} is not a writable folder"
            )
        check_shared(nearest, self._ranks)

    def mark(self, text: str) -> None:
        """Keep a text beside the state, which is far quicker than to write that again."""
        if self._ranks.is_root:
            with suppress(OSError):  # it only spares a resumed run the option overwrite
                self.folder.mkdir(parents=True, exist_ok=True)
                (self.folder / _MARK).write_text(json.dumps(text), encoding="ascii")

    def unmark(self) -> None:
        if self._ranks.is_root:
            with suppress(OSError):
                (self.folder / _MARK).unlink()

    def write(self, state: State) -> None:
        ranks, arrays = self._ranks, dict[str, np.ndarray]()
        folder = self.folder / ranks.from_root(f"state-{secrets.token_hex(6)}")
        manifest = {
            "format": FORMAT,
            "format_version": self._version,
            "muffin_version": __version__,
            "folder": folder.name,
            "bands": [[run.start, run.stop] for run in self._share.runs],
            "state": self._encode(state, "", arrays),
        }
        try:
            if ranks.is_root:
                self._remove_states(spare=self._named_folder())
                folder.mkdir(parents=True)
            ranks.wait_for_all()
            _write_archive(folder / f"rank-{ranks.rank}.npz", arrays)
            ranks.wait_for_all()
            if ranks.is_root:
                self._publish(manifest, folder)
        except OSError as error:
            cause = error.strerror or error
            raise InputError(f"cannot write the checkpoint {self.folder}: {cause}") from error
        finally:
            if ranks.is_root:
                self._remove_states(spare=self._named_folder())
        ranks.wait_for_all()

    def read(self) -> tuple[int, State]:
        """The version of the format, and the state with this rank's bands."""
        with self.reading():
            self._manifest = manifest = json.loads((self.folder / MANIFEST).read_bytes())
            if manifest["format"] != FORMAT:
                raise ValueError("it is not a checkpoint of MUFFIN")
            if manifest["format_version"] > self._version:
                raise InputError(
                    f"the checkpoint {self.folder} is from muffin-task "
                    f"{manifest['muffin_version']}, whose format this version cannot read"
                )
            starts, stops = zip(*manifest["bands"], strict=True)
            if starts != (0, *stops[:-1]):
                raise ValueError("its list of bands has gaps")
            if (bands := stops[-1]) != self._share.bands:
                raise self.refusal(f"it has {bands} bands, not {self._share.bands}")
            return manifest["format_version"], self._decode(manifest["state"])

    def remove(self) -> None:
        """Only what a checkpoint consists of; the folder goes too if that is all."""
        self._ranks.wait_for_all()
        if self._ranks.is_root:
            with suppress(OSError):
                (self.folder / MANIFEST).unlink(missing_ok=True)
                self._remove_states(spare=None)
                self.unmark()
                self.folder.rmdir()

    def refusal(self, reason: str) -> InputError:
        return InputError(f"the checkpoint {self.folder} belongs to another run: {reason}")

    def _decode(self, entry: dict[str, Any]) -> Any:
        if "checksum" in entry and entry["checksum"] != _checksum(entry["entries"]):
            raise ValueError(f"{MANIFEST} is damaged")
        if "value" in entry:
            return entry["value"]
        if "entries" in entry:
            return {name: self._decode(node) for name, node in entry["entries"].items()}
        if "axis" in entry:
            return ByBand(self._read_bands(entry["array"], entry["axis"]), entry["axis"])
        with self._open(0) as archive:
            return archive[entry["array"]]

    def _encode(self, value: Any, path: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
        if isinstance(value, dict):
            entries = {k: self._encode(v, f"{path}{k}/", arrays) for k, v in value.items()}
            if path == _CHECKSUMMED:
                return {"entries": entries, "checksum": _checksum(entries)}
            return {"entries": entries}
        name = path.rstrip("/")
        if isinstance(value, ByBand):
            planes = np.moveaxis(value.values, value.axis, 0)
            arrays.update({f"{name}/{b}": p for b, p in zip(self._share.own, planes, strict=True)})
            return {"array": name, "axis": value.axis}
        if isinstance(value, np.ndarray):
            if self._ranks.is_root:
                arrays[name] = value
            return {"array": name}
        return {"value": value.item() if isinstance(value, np.generic) else value}

    def _read_bands(self, name: str, axis: int) -> np.ndarray:
        own, values = self._share.own, None
        for rank, (start, stop) in enumerate(self._manifest["bands"]):
            if not (bands := range(max(start, own.start), min(stop, own.stop))):
                continue
            with self._open(rank) as archive:
                for band in bands:
                    plane = archive[f"{name}/{band}"]
                    if values is None:
                        shape = (*plane.shape[:axis], len(own), *plane.shape[axis:])
                        values = np.empty(shape, plane.dtype)
                    np.moveaxis(values, axis, 0)[band - own.start] = plane
        if values is None:
            raise ValueError(f"it lacks the bands of {name!r}")
        return values

    @contextmanager
    def _open(self, rank: int) -> Iterator[Any]:
        path = self.folder / self._manifest["folder"] / f"rank-{rank}.npz"
        with ExitStack() as stack:
            stream = stack.enter_context(path.open("rb"))
            yield stack.enter_context(np.lib.npyio.NpzFile(stream, allow_pickle=False))

    def _publish(self, manifest: dict[str, Any], folder: Path) -> None:
        staged = folder / MANIFEST
        staged.write_text(json.dumps(manifest), encoding="ascii")
        flush_file(staged)
        flush_folder(folder)
        staged.replace(self.folder / MANIFEST)
        flush_folder(self.folder)

    def _named_folder(self) -> str | None:
        """The state that the manifest on disk stands for."""
        with suppress(FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return json.loads((self.folder / MANIFEST).read_bytes())["folder"]
        return None

    def _remove_states(self, spare: str | None) -> None:
        for folder in self.folder.glob("state-*"):
            if _STATE_FOLDER.fullmatch(folder.name) and folder.name != spare:
                shutil.rmtree(folder, ignore_errors=True)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Whatever goes wrong within is put down to a damaged checkpoint."""
        try:
            yield
        except InputError:
            raise
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"cannot read the checkpoint {self.folder}: {cause}") from error


def _checksum(entries: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(entries).encode("ascii"))


def _write_archive(path: Path, arrays: dict[str, np.ndarray]) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
            release_bands()
    flush_file(path)
