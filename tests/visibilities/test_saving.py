"""MODEL_DATA is written whole, where CASA will see it, or not at all."""

import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from casacore import tables

from muffin_task import InputError, image
from muffin_task.visibilities.fourier.sky_model import Seen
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


def share_one_manager(path, manager, columns):
    specs = {
        "DyscoStMan": {
            "dataBitCount": 10,
            "weightBitCount": 12,
            "normalization": "AF",
            "studentTNu": 0.0,
            "distribution": "TruncatedGaussian",
            "distributionTruncation": 2.5,
        },
        "TiledColumnStMan": {"DEFAULTTILESHAPE": np.array([4, 2, 64], np.int32)},
    }
    descriptions = [
        tables.makearrcoldesc(
            name,
            0,
            2,
            values.shape[1:],
            manager,
            options=5,
            valuetype="complex" if np.iscomplexobj(values) else "float",
        )
        for name, values in columns.items()
    ]
    with edit(path) as main:
        storage = {"TYPE": manager, "NAME": "shared", "SPEC": specs.get(manager, {})}
        try:
            main.addcols(tables.maketabdesc(descriptions), storage)
        except RuntimeError:
            pytest.skip(f"this casacore has no {manager}")
        for name, values in columns.items():
            main.putcol(name, values)


@pytest.mark.parametrize("manager", ["DyscoStMan", "TiledColumnStMan", "StandardStMan"])
@pytest.mark.parametrize(
    "names",
    [
        ("CORRECTED_DATA", "MODEL_DATA"),
        ("MODEL_DATA", "CORRECTED_DATA"),
        ("MODEL_DATA", "NEW_DATA", "WEIGHT_SPECTRUM"),
    ],
)
def test_columns_that_share_the_models_storage_are_untouched(tmp_path, manager, names):
    ms = write_set(tmp_path / "a.ms", [CHANNELS], (9, 10, 11, 12), 0)
    data = get(ms, "DATA")
    with edit(ms) as main:
        main.putcol("TIME", 5e9 + np.arange(len(data)) // (len(data) // 6))  # Dysco's blocks
    values = {"MODEL_DATA": np.full_like(data, 3), "WEIGHT_SPECTRUM": np.ones(data.shape, "f4")}
    share_one_manager(ms, manager, {name: values.get(name, data) for name in names})
    before = {name: get(ms, name) for name in names if name != "MODEL_DATA"}
    for _ in range(2):
        save(ms, data_column="DATA")
        for name, kept in before.items():
            np.testing.assert_array_equal(get(ms, name), kept)
        crossed = get(ms, "ANTENNA1") != get(ms, "ANTENNA2")
        model = get(ms, "MODEL_DATA")[crossed]
        np.testing.assert_allclose(model, data[crossed] * [1, 0, 0, 1], atol=1e-4)


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_a_failed_write_leaves_the_old_model(ms, monkeypatch, error):
    add_column(ms, "MODEL_DATA", np.full_like(get(ms, "DATA"), 7))
    names, calls, predict = edit(ms).colnames(), [], Seen.predict
    monkeypatch.setattr("muffin_task.formats.measurement_set.rows.CHUNK_VALUES", 2000)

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
