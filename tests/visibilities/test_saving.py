"""MODEL_DATA is written whole, where CASA will see it, or not at all."""

import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from casacore import tables

from muffin_task import InputError, image
from muffin_task.visibilities.sky_model import Seen
from tests.visibilities.sets import GRID, SOURCES, add_column, edit, get, true_fluxes, write_set

CHANNELS = [1e9, 1.1e9]


@pytest.fixture
def ms(tmp_path):
    return write_set(tmp_path / "a.ms", [CHANNELS], (9, 10, 11, 12), 0, [(1.0, -0.5)] * 2)


def save(path, **options):
    """The true sky."""
    model = np.zeros((2, 48, 48))
    for (x, y, *_), spectrum in zip(SOURCES, true_fluxes(CHANNELS), strict=True):
        model[:, y, x] = spectrum
    return image(path, start_model=model, nmajor=0, save_model=True, **GRID, **options)


def assert_saved(path, rows, other):
    model, data = get(path, "MODEL_DATA"), get(path, "DATA") * [1, 0, 0, 1]
    crossed = get(path, "ANTENNA1") != get(path, "ANTENNA2")
    np.testing.assert_allclose(model[rows & crossed], data[rows & crossed], atol=1e-4)
    assert np.all(model[~rows] == other)
    assert [name for name in edit(path).colnames() if "MODEL" in name] == ["MODEL_DATA"]


@pytest.mark.parametrize("manager", [None, "StandardStMan", "TiledShapeStMan", "SiscoStMan"])
def test_other_rows_keep_their_model_or_get_casas_default(ms, manager):
    try:
        manager and add_column(ms, "MODEL_DATA", np.full_like(get(ms, "DATA"), 7), manager)
    except RuntimeError:
        pytest.skip(f"this casacore has no {manager}")
    for _ in range(2):
        save(ms, field=0)
        assert_saved(ms, get(ms, "FIELD_ID") == 0, 7 if manager else [1, 0, 0, 1])


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_a_failed_write_leaves_the_old_model(ms, monkeypatch, error):
    add_column(ms, "MODEL_DATA", np.full_like(get(ms, "DATA"), 7))
    names, calls, predict = edit(ms).colnames(), [], Seen.predict
    monkeypatch.setattr("muffin_task.formats.measurement_set.main_table.CHUNK_VALUES", 2000)

    def fail_late(*given):
        calls.append(1)
        if len(calls) == 8:  # the first two make the residual
            raise error
        return predict(*given)

    monkeypatch.setattr(Seen, "predict", fail_late)
    with pytest.raises(error):
        save(ms, threads=1)
    assert edit(ms).colnames() == names
    assert np.all(get(ms, "MODEL_DATA") == 7)


def test_what_a_killed_run_left_is_cleared(ms):
    add_column(ms, "MUFFIN_UNFINISHED_MODEL", None, "TiledShapeStMan")
    save(ms)
    assert_saved(ms, get(ms, "FIELD_ID") >= 0, 0)


def test_a_reference_set_is_imaged_and_saves_into_its_parent(ms, tmp_path):
    with tables.table(str(ms), ack=False) as main:
        main.query("ANTENNA1 > 2", name=str(tmp_path / "part.ms")).close()
    assert np.abs(save(tmp_path / "part.ms").residual).max() < 1e-4
    assert_saved(ms, get(ms, "ANTENNA1") > 2, [1, 0, 0, 1])
    assert_saved(tmp_path / "part.ms", get(tmp_path / "part.ms", "ANTENNA1") > 2, 0)


def test_a_set_of_several_parts_saves_into_each(ms, tmp_path):
    shutil.copytree(ms, second := tmp_path / "b.ms")
    with tables.table([str(ms), str(second)], ack=False) as whole:
        whole.rename(str(tmp_path / "whole.ms"))
    save(tmp_path / "whole.ms", field=1)
    for path in (ms, second, tmp_path / "whole.ms"):
        assert_saved(path, get(path, "FIELD_ID") == 1, [1, 0, 0, 1])


def test_the_virtual_model_of_the_imaged_fields_is_removed(ms, caplog):
    with edit(ms) as main:
        for field in (0, 1):
            main.putkeyword(f"definedmodel_field_{field}", f"model_{field}")
            main.putkeyword(f"model_{field}", {"numcl": 1})
    save(ms, field=0)
    assert [n for n in edit(ms).keywordnames() if "model" in n] == [
        "definedmodel_field_1",
        "model_1",
    ]
    assert "virtual model" in caplog.text


def test_a_locked_set_or_a_full_disk_is_refused_before_any_work(ms, tmp_path, monkeypatch):
    hold = (
        "import sys; from casacore.tables import table;"
        "t = table(sys.argv[1], readonly=False, lockoptions='permanent');"
        "print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, ms], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match=r"another process has .* locked"):
            save(ms, out=tmp_path / "o")
        holder.communicate(b"\n")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match="GB of disk space"):
        save(ms, out=tmp_path / "o")
    assert not list(tmp_path.glob("o.*"))
