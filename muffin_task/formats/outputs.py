"""A set of output files that appear together and whole, or not at all."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from muffin_task.errors import InputError
from muffin_task.runtime.disk import check_shared, flush_file, flush_folder
from muffin_task.runtime.ranks import ALONE, Ranks


class OutputSet:
    """The files ``PREFIX.SUFFIX``. Creating the set checks that they can be written.

    Parameters
    ----------
    prefix
        Missing parent folders are created.
    suffixes
        Such as ``"model.fits"``.
    inputs
        Files and folders that must stay untouched, even with `overwrite`.
    tables
        Further suffixes, of casacore tables, which are folders.
    ranks
        They may all write to the files; the root checks and renames them.
    """

    def __init__(
        self,
        prefix: str | os.PathLike[str],
        suffixes: Sequence[str],
        *,
        inputs: Iterable[Path] = (),
        overwrite: bool = False,
        tables: Sequence[str] = (),
        ranks: Ranks = ALONE,
        stem: bool = True,
    ) -> None:
        self._prefix = os.fspath(prefix)
        self._label, self._tables = f"{self._prefix}.*" if stem else self._prefix, tables
        if stem and self._prefix.rpartition(os.sep)[2] in ("", ".", ".."):
            example = Path(self._prefix) / "result"
            raise InputError(f"the output prefix {self._prefix!r} needs a name, as in {example}")
        self._overwrite, self._ranks = overwrite, ranks
        with self._reporting_failure():
            path = Path(self._prefix).expanduser()
            self._folder, start = (path.parent, f"{path.name}.") if stem else (path, "")
            self.paths = {
                suffix: self._folder / (start + suffix) for suffix in (*suffixes, *tables)
            }
            if ranks.is_root:
                self._check_inputs_are_spared(inputs)
                self._check_folder()
                self._check_names_are_free()
        with self._reporting_failure():
            check_shared(self._folder, ranks)

    @classmethod
    def within(cls, folder: Path, names: Sequence[str], overwrite: bool) -> "OutputSet":
        """The files ``FOLDER/NAME``."""
        return cls(folder, names, overwrite=overwrite, stem=False)

    @contextmanager
    def writing(self) -> Iterator[dict[str, Path]]:
        """Give a temporary path for each suffix, and rename them all when the block succeeds."""
        token = self._ranks.from_root(secrets.token_hex(6))
        staged = {suffix: self._folder / f".muffin-{token}.{suffix}.part" for suffix in self.paths}
        try:
            with self._reporting_failure():
                yield dict(staged)
                self._ranks.wait_for_all()
                if self._ranks.is_root:
                    for path in staged.values():
                        flush_file(path)
                    # Another run may have taken the names while this one worked.
                    self._check_names_are_free()
                    self._publish(staged)
        finally:
            if self._ranks.is_root:
                _remove(staged.values())

    def _publish(self, staged: dict[str, Path]) -> None:
        """Rename every file, or restore the earlier set: a mix of two runs would mislead."""
        earlier = {suffix: path.with_suffix(".old") for suffix, path in staged.items()}
        try:
            for suffix, path in self.paths.items():
                with suppress(FileNotFoundError):
                    path.replace(earlier[suffix])
            for suffix, path in self.paths.items():
                staged[suffix].replace(path)
        except BaseException:
            for suffix, path in self.paths.items():
                if os.path.lexists(earlier[suffix]):
                    earlier[suffix].replace(path)
                elif not staged[suffix].exists():
                    _remove([path])
            raise
        _remove(earlier.values())
        flush_folder(self._folder)

    def _check_inputs_are_spared(self, inputs: Iterable[Path]) -> None:
        existing = [path for path in self.paths.values() if path.exists()]
        for source in map(Path, inputs):
            if self._folder.resolve().is_relative_to(source.resolve()):
                raise InputError(f"the output {self._prefix} would lie inside the input {source}")
            for path in existing:
                if path.samefile(source):
                    raise InputError(
                        f"the output {path} is also an input; choose another output prefix"
                    )

    def _check_folder(self) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except FileExistsError:
            raise InputError(f"cannot write {self._label}: {self._folder} is a file") from None
        # Permission bits do not tell of read-only mounts, quotas or a full disk.
        with tempfile.TemporaryFile(dir=self._folder, buffering=0) as probe:
            probe.write(b"\0")

    def _check_names_are_free(self) -> None:
        for suffix, path in self.paths.items():
            try:
                path.lstat()
            except FileNotFoundError:
                continue
            if path.is_dir() and not (suffix in self._tables and (path / "table.dat").exists()):
                raise InputError(f"the output {path} is a folder")
            if not self._overwrite:
                raise InputError(f"{path} exists; use --overwrite or another output prefix")

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot write {self._label}: {error.strerror or error}") from error


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
