"""The temporary file of the visibilities, on a disk that is too small."""

import os
import re
import resource
import tempfile
from contextlib import closing, contextmanager

import numpy as np
import pytest

from muffin_task import InputError, image
from muffin_task.options.imaging import Imaging
from muffin_task.visibilities.choice.choosing import choose_imaging
from muffin_task.visibilities.holding.spool import Spool
from tests.visibilities.sets import GRID, write_set


@contextmanager
def files_limited_to(size):
    """The system then takes a part of a write and refuses the next, as a full disk does."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def naming(folder):
    return pytest.raises(InputError, match=re.escape(f"the visibilities in {folder}: "))


@pytest.mark.parametrize("count", [10, 10_000])
def test_a_write_of_any_size_names_the_folder(tmp_path, count):
    with naming(tmp_path), files_limited_to(100), closing(Spool(0, tmp_path)) as spool:
        spool.keep(np.zeros((count, 7)))


def test_partial_writes_lose_nothing(tmp_path, monkeypatch):
    write = os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda file, data, start: write(file, data[:100], start))
    arrays = np.arange(300.0).reshape(3, 20, 5)
    with closing(Spool(1000, tmp_path)) as spool:
        kept = [spool.keep(array) for array in arrays]
        assert [spool.fetch(one).tolist() for one in kept] == arrays.tolist()


def test_a_full_disk_in_the_first_look_is_an_error_and_not_a_smaller_image(tmp_path):
    ms = write_set(tmp_path / "a.ms")
    imaging = Imaging(cell=GRID["cell"], cache=0.001)
    choose_imaging([ms], imaging, False, 1)  # so that no kernel is left to be stored
    with naming(tempfile.gettempdir()), files_limited_to(1000):
        choose_imaging([ms], imaging, False, 1)


def test_a_full_disk_in_the_run_leaves_no_files(tmp_path):
    ms = write_set(tmp_path / "a.ms")
    with naming(tmp_path / "out"), files_limited_to(1000):
        image(ms, out=tmp_path / "out/a", nchan=3, cache=0.001, **GRID)
    assert not list((tmp_path / "out").iterdir())
