"""Tables of antennas and of spectra, as people write them."""

import numpy as np
import pytest
from astropy.coordinates import EarthLocation

from muffin_task import InputError
from muffin_task.formats.endmembers import read_endmembers
from muffin_task.simulation.layouts import read_layout, spiral_array

ITRF = spiral_array().positions[::40]
LOCAL = np.array([[0, 0, 1.5], [100, 7, 0], [200, -90, 2], [300, 40, 3]])
SPECTRA = np.array([[1.0, 0.8, 0.6, 0.5], [0.3, 0.9, 0.4, 0.7]])
FREQUENCIES = np.array([1.0e9, 1.1e9, 1.2e9, 1.3e9])


@pytest.fixture
def table(tmp_path):
    def write(above, row, values):
        rows = [row.format(*v, n=n, m=n + 1, odd=7 * n + 3) for n, v in enumerate(values)]
        (tmp_path / "table").write_text("\n".join([above, *rows]), encoding="utf-8")
        return tmp_path / "table"

    return write


@pytest.mark.parametrize(
    ("above", "row", "unit"),
    [
        ("Z Y X", "{2} {1} {0}", 1),
        ("#diameter X Y Z", "25 {} {} {}", 1),
        ("Positions of 5 antennas\nname,x,y,z,note\n----,-,-,-,----", "W{n},{},{},{},", 1),
        ("", "old; moved,{},{},{}", 1),
        ("2024 layout", "{} {} {} 25 W{n}", 1),
        ("X,Y,Z\nkm,km,km", "{},{},{}", 1e3),
        ("id X Y Z\n[km] [km] [km]", "{m} {} {} {}", 1e3),
        ("X (km) Y (km) Z (km)", "{} {} {}", 1e3),
        (",itrf_x_km,itrf_y_km,itrf_z_km", "{n},{},{},{}", 1e3),
        ("X Y Z", "{m} {} {} {}", 1),
        ("", "{odd} {} {} {}", 1),
        ("", "W{n} {m} {} {} {} 25", 1),
        ("", "{n} W{n} {} {} {}", 1),
        ("", "{} {} {}", 1e3),
    ],
)
def test_antennas_are_found(table, above, row, unit):
    np.testing.assert_allclose(read_layout(table(above, row, ITRF / unit)).positions, ITRF)


def test_local_and_geodetic_positions(table):
    plain = read_layout(table("", "{} {} {} 12", LOCAL)).positions
    np.testing.assert_allclose(np.linalg.norm(plain[1] - plain[0]), np.hypot(100, 7.15891))
    for above, row in [("", "{m} {} {} {}"), ("N North East Up", "{n} {1} {0} {2}")]:
        np.testing.assert_array_equal(read_layout(table(above, row, LOCAL)).positions, plain)
    geodetic = np.transpose([part.value for part in EarthLocation(*ITRF.T, unit="m").geodetic])
    path = table("lat (deg),lon (deg),height (m)", "{1},{0},{2}", geodetic)
    np.testing.assert_allclose(read_layout(path).positions, ITRF, rtol=1e-9)


@pytest.mark.parametrize(
    ("above", "row", "cause"),
    [
        ("X Y Z\nmiles miles miles", "{} {} {}", "in 'miles'"),
        ("", "{n} {} {}", "counts the rows"),
        ("#N/A,5,6", "{},{},{}", "line 1 of .* '#N/A'"),
        ("X Y Z\n5 6", "{} {} {}", "line 2 of .* nothing for Z"),
    ],
)
def test_doubtful_antennas_are_refused(table, above, row, cause):
    with pytest.raises(InputError, match=cause):
        read_layout(table(above, row, LOCAL))


@pytest.mark.parametrize(
    ("above", "row", "names"),
    [
        ("Spectra of two sources", "{m} {0} {1}", ["component 1", "component 2"]),
        ("index a b", "{n} {0} {1}", ["a", "b"]),
        (",0,1", "{n},{0},{1}", ["0", "1"]),
        ("# nu_GHz a b", "{2} {0} {1}", ["a", "b"]),
        ("Table 2\nfrequency,a (north),3C 84,note", "{2},{0},{1},good", ["a (north)", "3C 84"]),
        ("f,a,b\nMHz,Jy,mJy", "{2}e3,{0},{1}e3", ["a", "b"]),
        ("a [mJy];b;channel", "{0}e3;{1};{odd}", ["a", "b"]),
    ],
)
def test_spectra_are_found(table, above, row, names):
    path = table(above, row, np.column_stack([*SPECTRA, FREQUENCIES / 1e9]))
    found = read_endmembers(path, 4, FREQUENCIES)
    np.testing.assert_allclose(found.spectra, SPECTRA)
    assert found.names == names


def test_the_frequencies_order_the_rows_and_must_be_the_cubes(table):
    rows = np.column_stack([FREQUENCIES / 1e9, *SPECTRA])[[2, 0, 3, 1]]
    found = read_endmembers(table("nu a b", "{} {} {}", rows), 4, FREQUENCIES[::-1])
    np.testing.assert_array_equal(found.spectra, SPECTRA[:, ::-1])
    with pytest.raises(InputError, match="not those of the cube"):
        read_endmembers(table("nu_MHz a b", "{} {} {}", rows), 4, FREQUENCIES)
    with pytest.raises(InputError, match="an index or a spectrum"):
        read_endmembers(table("", "{m} {odd}", rows), 4, FREQUENCIES)
