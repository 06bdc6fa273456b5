"""Small Measurement Sets of point sources, written with casacore and the direct Fourier sum."""

import numpy as np
from casacore import tables

from tests.simulated import antennas

LIGHT, CELL = 299792458.0, np.radians(20 / 3600)
VLA = np.array([-1601185.4, -5041977.5, 3554875.9])  # ITRF
GRID = {"imsize": 48, "cell": "20arcsec"}
SOURCES = [(30, 20, 1.0, -0.7), (14, 29, 0.4, 0.5)]  # x, y, flux at 1 GHz, and index


def fringe(uvw, x, y, size=48):
    """Of a source at that pixel, with ``uvw`` in wavelengths."""
    east, north = (size // 2 - x) * CELL, (y - size // 2) * CELL
    return np.exp(2j * np.pi * (uvw @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]))


def baselines():
    positions, rng = 700 * antennas("core")[8::3], np.random.default_rng(0)
    first, second = np.triu_indices(len(positions))
    x, y, z = (positions[second] - positions[first]).T
    turns = [(x + 1j * y) * np.exp(1j * angle) for angle in np.linspace(0, 2.5, 6)]
    uvw = np.concatenate(
        [np.column_stack([t.real, t.imag, z + rng.normal(size=len(z))]) for t in turns]
    )
    return np.tile(first, 6), np.tile(second, 6), uvw


def write_set(
    path,
    windows=((1e9, 1.1e9, 1.2e9),),
    types=(9, 12),
    noise=0.01,
    centres=((1.0, -0.5),),
    frame="J2000",
    layout=None,
):
    """Every window is observed on every field. Autocorrelations and cross-hands hold rubbish."""
    columns = [tables.makearrcoldesc(name, 0j, ndim=2, valuetype="complex") for name in ("DATA",)]
    rng, (first, second, uvw) = np.random.default_rng(1), layout or baselines()
    hands = np.isin(types, (1, 5, 8, 9, 12))
    with tables.default_ms(str(path), tables.maketabdesc(columns)) as main:
        for field in range(len(centres)):
            for number, frequencies in enumerate(map(np.array, windows)):
                waves = uvw[:, None] * frequencies[:, None] / LIGHT
                sky = sum(
                    s * (frequencies / 1e9) ** a * fringe(waves, x, y) for x, y, s, a in SOURCES
                )
                data = sky[..., None] + noise * (
                    rng.normal(size=(*sky.shape, len(types), 2)) @ [1, 1j]
                )
                data[first == second], data[..., ~hands] = 1e3, 77
                start, rows = main.nrows(), len(uvw)
                main.addrows(rows)
                for name, values in {
                    "DATA": data,
                    "FLAG": np.zeros(data.shape, bool),
                    "UVW": uvw,
                    "ANTENNA1": first,
                    "ANTENNA2": second,
                    "WEIGHT": np.ones((rows, len(types))),
                    "TIME": np.full(rows, 5e9),
                    "DATA_DESC_ID": np.full(rows, number),
                    "FIELD_ID": np.full(rows, field),
                }.items():
                    main.putcol(name, values, start, rows)
    subtables = {
        "SPECTRAL_WINDOW": [
            {"CHAN_FREQ": np.array(f), "CHAN_WIDTH": np.full(len(f), 1e8), "MEAS_FREQ_REF": 5}
            for f in windows
        ],
        "DATA_DESCRIPTION": [{"SPECTRAL_WINDOW_ID": n} for n in range(len(windows))],
        "POLARIZATION": [{"CORR_TYPE": np.array(types, np.int32)}],
        "FIELD": [
            {"NAME": f'it\'s "{n}"', "PHASE_DIR": np.array([c])} for n, c in enumerate(centres)
        ],
    }
    for name, rows in subtables.items():
        add_rows(path / name, rows)
    with edit(path / "FIELD") as table:
        table.putcolkeyword("PHASE_DIR", "MEASINFO", {"type": "direction", "Ref": frame})
    return path


def described(path, telescope="EVLA", diameters=25.0):
    """With the antennas, feeds, states and aims that `write_set` leaves out."""
    count = get(path, "ANTENNA2").max() + 1
    places = VLA + 700 * antennas("core")[8::3][:count]
    sizes = np.resize(diameters, count)
    listed = {"NAME": [f"a{n}" for n in range(count)], "STATION": [f"W{n}" for n in range(count)]}
    listed |= {"POSITION": places, "DISH_DIAMETER": sizes}
    add_rows(path / "ANTENNA", [{k: v[n] for k, v in listed.items()} for n in range(count)])
    add_rows(path / "OBSERVATION", [{"TELESCOPE_NAME": telescope}])
    add_rows(path / "STATE", [{"OBS_MODE": "OBSERVE_TARGET#ON_SOURCE"}])
    add_rows(path / "FEED", [{"BEAM_OFFSET": np.zeros((2, 2))}])
    if len(centres := get(path / "FIELD", "PHASE_DIR")) == 1:
        add_rows(path / "POINTING", [{"TIME": 5e9, "INTERVAL": 60.0, "DIRECTION": centres[0]}])
    return path


def put(path, column, values):
    with edit(path) as table:
        table.putcol(column, values)


def add_rows(path, rows):
    with edit(path) as table:
        table.addrows(len(rows))
        for number, row in enumerate(rows):
            for column, value in row.items():
                table.putcell(column, number, value)


def add_column(path, name, values, manager="StandardStMan", start=0):
    """The cells beyond those of ``values`` stay undefined."""
    kind = "float" if "WEIGHT" in name else "complex"
    with edit(path) as main:
        description = tables.makearrcoldesc(name, 0, 2, valuetype=kind)
        main.addcols(description, {"TYPE": manager, "NAME": name, "SPEC": {}})
        if values is not None:
            main.putcol(name, values, start, len(values))


def get(path, column):
    with tables.table(str(path), ack=False) as table:
        return table.getcol(column)


def edit(path):
    return tables.table(str(path), readonly=False, ack=False)


def direct_image(uvw, values, weights, size=48):
    y, x = np.indices((size, size)).reshape(2, -1)
    sums = [
        np.sum(weights * (values * fringe(uvw, *at, size).conj()).real)
        for at in zip(x, y, strict=True)
    ]
    return np.reshape(sums, (size, size)) / weights.sum()


def fluxes(model):
    return np.array(
        [model[:, y - 3 : y + 4, x - 3 : x + 4].sum(axis=(1, 2)) for x, y, *_ in SOURCES]
    )


def true_fluxes(frequencies):
    return np.array([flux * (np.array(frequencies) / 1e9) ** index for *_, flux, index in SOURCES])
