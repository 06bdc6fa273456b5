"""What ``--dry-run`` tells of the observation and of the scratch disk."""

import re

import numpy as np
import pytest

from muffin_task import image
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.measurement_set.selection import Selection
from muffin_task.visibilities import dataset
from muffin_task.visibilities.holding import sorting
from muffin_task.visibilities.holding.spool import Spool
from tests.commands import succeed
from tests.visibilities.sets import GRID, edit, write_set

NOON = 60370.5 * 86400  # of 2024-03-01


def dry_run(ms, **options):
    flags = [f"--{name}={value}" for name, value in (GRID | options).items()]
    return succeed("image", ms, "--dry-run", *flags)


def rows_in(ms, **selection):
    return sum(part.rows for part in MeasurementSet(ms, Selection(**selection)).parts.values())


def test_times_and_scans_can_be_given_back_as_selections(tmp_path):
    ms = write_set(tmp_path / "a.ms", centres=[(1.0, -0.5)] * 2)
    with edit(ms) as table:
        count, is_first = table.nrows(), table.getcol("FIELD_ID") == 0
        table.putcol("TIME", NOON + np.resize([0.7, 500, 53999.2], count))
        table.putcol("SCAN_NUMBER", np.where(is_first, np.resize([9, 1, 3, 2, 7], count), 4))
    text = dry_run(ms, nchan=3)
    times, scans = "2024/03/01/12:00:00~2024/03/02/03:00:00", "1~3,7,9"
    assert f"  Time: {times}, 15 hours\n" in text
    assert re.findall(r"Field (\d).*; (scan.*)", text) == [("0", f"scans {scans}"), ("1", "scan 4")]
    assert rows_in(ms, timerange=times) == rows_in(ms)
    assert rows_in(ms, scan=scans) == rows_in(ms, field="0")
    assert "; scans 2~3\n" in dry_run(ms, nchan=3, scan="2~3")


@pytest.mark.parametrize("bands", [{"nchan": 4}, {"start": "1.05GHz", "width": "100MHz"}])
@pytest.mark.parametrize("is_sampled", [False, True])
def test_the_scratch_disk_is_what_the_run_writes(tmp_path, monkeypatch, bands, is_sampled):
    ms = write_set(tmp_path / "a.ms", [1e9 + 1e8 * np.arange(8)])
    with edit(ms) as table:
        flags = table.getcol("FLAG")
        flags[::3] = True
        table.putcol("FLAG", flags)
    if is_sampled:
        monkeypatch.setattr(sorting, "_COUNTED", 1)
        monkeypatch.setattr(dataset, "PREVIEW_ROWS", rows_in(ms) // 2)
    out = tmp_path / "new/folder/a"
    text = dry_run(ms, cache=0.0001, out=out, **bands)
    assert not (tmp_path / "new").exists()
    size, folder = re.search(r"Scratch disk: about (\S+) GB in (.*) for", text).groups()
    assert folder == str(out.parent)

    ends, write = [], Spool._write
    monkeypatch.setattr(Spool, "_write", lambda *given: (ends.append(given[1].stop), write(*given)))
    image(ms, nmajor=0, cache=0.0001, **GRID, **bands)
    assert 1e9 * float(size) == pytest.approx(max(ends), rel=0.1 if is_sampled else 0.01)
    assert "Scratch disk: none" in dry_run(ms, **bands)
