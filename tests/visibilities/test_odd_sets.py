"""Measurement Sets as observatories and other programs leave them, and selections from them."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables

from muffin_task import InputError, image
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.measurement_set.selection import Selection
from tests.visibilities.sets import CELL, GRID, add_column, add_rows, edit, get, write_set

DIRTY = {**GRID, "weighting": "natural", "nmajor": 0}
WINDOWS = [[1.0e9, 1.1e9], [1.2e9, 1.3e9]]


@pytest.fixture
def ms(tmp_path):
    return write_set(tmp_path / "a.ms", WINDOWS, noise=0)


def spoil(path, rows, channels=slice(None)):
    data = get(path, "DATA")
    data[rows, channels] *= 100
    with edit(path) as main:
        main.putcol("DATA", data)
    return np.ones(data.shape, "f4")


def test_a_zero_weight_spectrum_counts_unless_all_of_it_is_zero(ms):
    whole, expected = image(ms, nchan=1, **DIRTY), image(ms, spw=0, nchan=1, **DIRTY)
    add_column(ms, "WEIGHT_SPECTRUM", np.zeros(get(ms, "DATA").shape, "f4"))
    np.testing.assert_allclose(image(ms, nchan=1, **DIRTY).dirty, whole.dirty, atol=1e-6)
    weights = spoil(ms, bad := get(ms, "DATA_DESC_ID") == 1)
    with edit(ms) as main:
        main.putcol("WEIGHT_SPECTRUM", weights * ~bad[:, None, None])
    result = image(ms, nchan=1, **DIRTY)
    np.testing.assert_allclose(result.dirty, expected.dirty, atol=1e-6)
    assert result.frequencies == pytest.approx([1.05e9])


@pytest.mark.parametrize("manager", ["StandardStMan", "TiledShapeStMan"])
@pytest.mark.parametrize("rows", [slice(0, 100), slice(50, 200)])
def test_weight_serves_the_rows_without_a_spectrum(ms, rows, manager):
    expected = image(ms, **DIRTY).dirty
    weights = spoil(ms, rows, 1)[rows]
    weights[:, 1] = 1e-9
    add_column(ms, "WEIGHT_SPECTRUM", weights, manager, rows.start)
    dirty = image(ms, **DIRTY).dirty
    np.testing.assert_allclose(dirty[[0, 2, 3]], expected[[0, 2, 3]], atol=1e-6)
    assert dirty[1].max() == pytest.approx(expected[1].max(), rel=0.05)


def test_a_band_lies_where_its_unflagged_data_do(ms):
    first = image(ms, nchan=2, **DIRTY, out=ms.with_name("first"))
    flags = get(ms, "FLAG")
    flags[get(ms, "DATA_DESC_ID") == 0, 1] = True
    with edit(ms) as main:
        main.putcol("FLAG", flags)
    assert first.frequencies.tolist() == [1.05e9, 1.25e9]
    result = image(ms, nchan=2, **DIRTY, start_model=ms.with_name("first.model.fits"))
    assert result.frequencies == pytest.approx([1.0e9, 1.25e9])


@pytest.mark.parametrize("value", [0, np.nan, None])
def test_an_empty_corrected_column_gives_way_to_data(ms, value, caplog):
    expected = image(ms, **DIRTY).dirty
    add_column(
        ms, "CORRECTED_DATA", None if value is None else np.full_like(get(ms, "DATA"), value)
    )
    np.testing.assert_array_equal(image(ms, **DIRTY).dirty, expected)
    assert "CORRECTED_DATA of" in caplog.text
    if value != 0:
        with pytest.raises(InputError, match="CORRECTED_DATA is not filled"):
            image(ms, data_column="corrected", **DIRTY)


def test_mixed_frames_are_refused_unless_they_are_converted(ms, tmp_path):
    with edit((other := write_set(tmp_path / "b.ms", WINDOWS)) / "SPECTRAL_WINDOW") as windows:
        windows.putcol("MEAS_FREQ_REF", [1, 1])
    with pytest.raises(InputError, match="LSRK and TOPOCENT; give outframe"):
        image([ms, other], **DIRTY)
    assert len(image([ms, other], outframe="lsrk", nchan=2, **DIRTY).frequencies) == 2


@pytest.mark.parametrize("latitude", [90, -90])
def test_a_source_beside_the_pole_has_its_right_ascension(tmp_path, latitude):
    path = write_set(tmp_path / "a.ms", centres=[(1.0, np.radians(latitude))])
    image(path, **DIRTY, out=tmp_path / "o")
    sky = WCS(fits.getheader(tmp_path / "o.dirty.fits")).celestial
    # East of the centre, on either pole, is a quarter turn further.
    ra, dec = np.radians(sky.pixel_to_world_values(14, 24))
    assert (ra, abs(dec)) == pytest.approx((1 + np.pi / 2, np.pi / 2 - 10 * CELL))


def test_the_header_names_b1950_vla_and_the_sets_rest_frequency(tmp_path):
    path = write_set(tmp_path / "a.ms", frame="B1950_VLA")
    tables.default_ms_subtable(
        "SOURCE",
        str(path / "SOURCE"),
        tables.maketabdesc([tables.makearrcoldesc("REST_FREQUENCY", 0.0, 1)]),
    ).close()
    with edit(path) as main:
        main.putkeyword("SOURCE", f"Table: {path / 'SOURCE'}")
    lines = [(1, 0, 1.1e9), (0, 0, 0.0), (0, -1, 1.42e9), (0, 4, 1.1e9)]
    names = "SOURCE_ID", "SPECTRAL_WINDOW_ID", "REST_FREQUENCY"
    add_rows(
        path / "SOURCE", [dict(zip(names, (s, w, np.array([f])), strict=True)) for s, w, f in lines]
    )
    image(path, **DIRTY, out=tmp_path / "o")
    header = fits.getheader(tmp_path / "o.image.fits")
    assert (header["EQUINOX"], header["WCSNAME"], header["RESTFRQ"]) == (1950, "B1950_VLA", 1.42e9)


@pytest.fixture(scope="module")
def scheduled(tmp_path_factory):
    """Two fields at one centre, with six scans of a minute each from 23:58 on."""
    path = tmp_path_factory.mktemp("scheduled") / "a.ms"
    write_set(path, WINDOWS, centres=[(1.0, -0.5)] * 2)
    scans = np.arange(len(get(path, "TIME"))) % 6
    with edit(path) as main:
        main.putcol("SCAN_NUMBER", scans + 1)
        main.putcol("STATE_ID", scans // 3)
        main.putcol("INTERVAL", 0 * scans + 60.0)
        main.putcol("TIME", 86400 * 60370 + 86280.0 + 60 * scans)  # 1 March 2024
    with edit(path / "FIELD") as fields:
        fields.putcol("NAME", ["M51_a", "3C286"])
    modes = ["CALIBRATE_PHASE#ON_SOURCE,CALIBRATE_WVR#ON_SOURCE", "OBSERVE_TARGET#ON_SOURCE"]
    add_rows(path / "STATE", [{"OBS_MODE": mode} for mode in modes])
    add_rows(path / "ANTENNA", [{"NAME": f"ea{n + 1:02}"} for n in range(20)])
    return path


@pytest.mark.parametrize(
    ("option", "text", "query"),
    [
        ("field", "M51*", "FIELD_ID == 0"),
        ("field", "!M51_a", "FIELD_ID == 1"),
        ("field", "*286, 0", "True"),
        ("spw", "1.15~1.5GHz", "DATA_DESC_ID == 1"),
        ("spw", "*:<1020MHz", "DATA_DESC_ID == 0"),
        ("spw", "<1", "DATA_DESC_ID == 0"),
        ("scan", "1,4~5", "SCAN_NUMBER IN [1,4,5]"),
        ("scan", ">4", "SCAN_NUMBER > 4"),
        ("intent", "*TARGET*", "STATE_ID == 1"),
        ("intent", "CALIBRATE_WVR#ON_SOURCE", "STATE_ID == 0"),
        ("timerange", "23:59:00~00:01:00", "SCAN_NUMBER IN [2,3,4]"),
        ("timerange", ">2024/03/02/00:01:30", "SCAN_NUMBER > 4"),
        ("timerange", "23:58:10,2024-03-02T00:02+1:00", "SCAN_NUMBER IN [1,5,6]"),
        ("antenna", "ea02", "ANTENNA1 == 1 || ANTENNA2 == 1"),
        ("antenna", "!ea01,ea02", "ANTENNA1 > 1"),
        ("antenna", "0~3&", "ANTENNA2 < 4"),
        ("antenna", "ea0*&ea03;!0", "ANTENNA1>0 && ANTENNA2<9 && (ANTENNA1==2 || ANTENNA2==2)"),
    ],
)
def test_a_selection_takes_the_rows_of_its_query(scheduled, option, text, query):
    ms = MeasurementSet(scheduled, Selection(**{option: text}))
    with tables.table(str(scheduled), ack=False) as main:
        groups = (rows for window in ms.windows.values() for rows in ms.row_groups(main, window))
        taken = sorted(row for rows in groups for row in rows.rownumbers())
        assert taken == list(main.query(f"({query}) && ANTENNA1 >= 0").rownumbers())


@pytest.mark.parametrize(
    ("option", "text", "item"),
    [
        ("field", "0,M52", "M52"),
        ("spw", "0,77", "77"),
        ("spw", "0:0;8~9", "0:8~9"),
        ("scan", "1,9", "9"),
        ("antenna", "!ea99", "ea99"),
    ],
)
def test_an_item_that_matches_nothing_is_named(scheduled, caplog, option, text, item):
    image(scheduled, **DIRTY, **{option: text})
    assert f"matches {option} '{item}'" in caplog.text


def test_a_list_gives_each_set_its_own_selection(ms, tmp_path):
    other = write_set(tmp_path / "b.ms", WINDOWS)
    assert image([ms, other], spw=["0:1", "1:0"], **DIRTY).frequencies.tolist() == [1.1e9, 1.2e9]
