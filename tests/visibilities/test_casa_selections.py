"""Our reading of CASA's selections, against casacore's own parser."""

import numpy as np
import pytest
from casacore import tables

from muffin_task import InputError
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.measurement_set.selection import Selection
from tests.visibilities.sets import described, get, put, write_set

NAMES = ["ea01", "ea02", "ea10", "3", "1", "CS001", "RS201", "DE601", "DV01", "dv02"]
PADS = ["W01", "W02", "N01", "N02", "E01", "E02", "A1", "A2", "A3", "PAD"]
FIELDS = ["1", "3C286", "J0001+0203", "M51 a", "0", "M51_b"]
START = 86400 * 60370 + 18 * 3600.0  # 1 March 2024
FUNCTIONS = {"antenna": "baseline", "uvrange": "uvdist", "intent": "state"}
TEXTS = {
    "antenna": [
        "3", "4", "1", "1~3&", "2~4&", "!1~3", "ea01&&ea02", "!*&&&", "W01", "@W01", "ea01@W01",
        "ea*@W*&", "@W*&@N*", "(ea01,ea10)@(W01,N01)&", "[CR]S*&", '"[CR]S*"&', "/[CR]S.*/&",
        "/ea.*&ea.*/", "^/ea01&.*/", "DV*", "ea0?&", "!ea01;ea02", "ea02;!ea01", "!ea01;!ea02",
        "ea01&ea02;!ea01;ea01&ea10", "!ea01,ea02", "<100", "<0.1km", "50.~200.", ">200m", "!<100",
        "<100;ea01", "<50,>300", "<=100", "'3'", "ea01 & ea02", "ea01&*",
    ],
    "field": [
        "1", "0", '"1"', '"0"', "0~2", "<2", ">4", ">1&<4", "3C286", '"3C286"', "J0001+0203",
        "M51 a", '"M51 a"', "M51*", "M51?a", "/M51.*/", '"M51[ _]a"', "T", "3C286,0",
    ],
    "intent": ["0", "*TARGET*", '"OBSERVE_TARGET#ON_SOURCE"', "/.*TARGET.*/"],
    "uvrange": ["<100", "100~500", "0.1~0.2km", "<50m,>300m", "100~200m:10%"],
}  # fmt: skip


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("selections") / "a.ms"
    described(write_set(path, [(1.40e9, 1.41e9, 1.42e9, 1.43e9)], centres=[(1.0, -0.5)] * 6))
    for column, names in {"NAME": NAMES, "STATION": PADS}.items():
        put(path / "ANTENNA", column, names + get(path / "ANTENNA", column)[len(names) :])
    put(path / "FIELD", "NAME", FIELDS)
    put(path / "FIELD", "CODE", ["C", "T", "T", "", "", ""])
    put(path / "SPECTRAL_WINDOW", "CHAN_WIDTH", np.full((1, 4), 1e7))
    put(path / "SPECTRAL_WINDOW", "NAME", ["ALMA_RB_03#FULL_RES"])
    steps = np.arange(len(get(path, "TIME"))) // 7 % 10
    put(path, "SCAN_NUMBER", steps + 1)
    put(path, "TIME", START + 600 * steps)
    put(path, "STATE_ID", steps % 2 - 1)
    for column in ("INTERVAL", "EXPOSURE"):
        put(path, column, np.full(len(steps), 10.0))
    return path


@pytest.mark.parametrize(("option", "text"), [(o, text) for o in TEXTS for text in TEXTS[o]])
def test_the_rows_are_casacores(path, option, text):
    ms = MeasurementSet(path, Selection(**{option: text}))
    (window,) = ms.windows.values()
    chunks = ms.chunks(window, np.arange(1), "I")
    ours = np.concatenate([chunk.uvw[chunk.weights[:, 0] > 0] for chunk in chunks])
    quoted = f'"{text}"' if "'" in text else f"'{text}'"
    with tables.table(str(path), ack=False) as main:
        condition = f"mscal.{FUNCTIONS.get(option, option)}({quoted}) && ANTENNA1 != ANTENNA2"
        np.testing.assert_array_equal(ours, main.query(condition).getcol("UVW"))


# casacore crashes on these in a query, so they are as CASA 6.7's ms.msselect reads them.
@pytest.mark.parametrize(
    ("option", "text", "scans"),
    [
        ("scan", "<=3", [1, 2, 3]),
        ("scan", ">2&<5,>=9", [3, 4, 9, 10]),
        ("timerange", "18:50:00+20:00", [6, 7, 8]),
        ("timerange", "18:50:00+1200", [6, 7, 8]),
        ("timerange", ">19:20:00", [9, 10]),
        ("timerange", "19:00:04", [7]),
        ("timerange", "[18:50:02~19:09:58]", [6, 7, 8]),
        ("timerange", "*/*/01/18:20:00~*/*/01/18:30:00", [3, 4]),
    ],
)
def test_scans_and_times(path, option, text, scans):
    parts = MeasurementSet(path, Selection(**{option: text})).parts.values()
    assert sorted({scan for part in parts for scan in part.scans}) == scans


@pytest.mark.parametrize(
    ("text", "channels"),
    [
        ("0:1.412~1.428GHz", [2]),
        ("0:1.41~1.42GHz", [1, 2]),
        ("0:1.414~1.416GHz", [1, 2]),
        ("0:2~9", [2, 3]),
        ("0:^2", [0, 2]),
        ("0:1.40~1.43GHz^20MHz", [0, 2]),
        ("1.412GHz", [0, 1, 2, 3]),
        ("*FULL_RES*:1", [1]),
        ("0;1:3", [3]),
    ],
)
def test_channels(path, text, channels):
    assert MeasurementSet(path, Selection(spw=text)).windows[0].channels.tolist() == channels


@pytest.mark.parametrize("text", ["ea01&ea02&ea10", "&ea01", "/(/", "ea01&&&ea02"])
def test_what_is_no_selection_of_antennas_is_refused(path, text):
    with pytest.raises(InputError, match=r"antenna must be like|no regular expression"):
        MeasurementSet(path, Selection(antenna=text))
