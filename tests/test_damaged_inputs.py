"""A damaged input gives a result or an InputError, never a traceback or a hang.

MUFFIN_DAMAGED_CASES is the number of cases, which the readers share. Each case has its own seed.
"""

import json
import os
import random
import re
import shutil
import signal
from contextlib import suppress
from dataclasses import fields

import numpy as np
import pytest
from astropy.io import fits

import muffin_task
from muffin_task import InputError, Settings, formats
from muffin_task.casa.last_file import read_last
from muffin_task.formats.endmembers import read_endmembers
from muffin_task.formats.new_cubes import Centre, blank_cube
from muffin_task.formats.regions import region_mask
from muffin_task.formats.text import read_lines
from muffin_task.options.imaging import Imaging
from muffin_task.simulation.layouts import read_layout
from muffin_task.sky import parse_beam

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

CASES = int(os.environ.get("MUFFIN_DAMAGED_CASES", "400"))
PATIENCE = 20  # seconds of processor time for a case
FREQUENCIES = np.array([1.0e9, 1.1e9, 1.2e9])
CUBE = blank_cube("cube", (16, 16), 1.0, Centre(*np.radians([150, 35])), FREQUENCIES, 1e8)
WORDS = [
    *["", "0", "-1", "1e30", "1e308", "1e999", "1e-320", "nan", "inf", "9" * 30, "9" * 5000],
    *["²", "٣", "é", "−", "\0", "\n", "\t", "None", "km", "GHz", "pix", "deg", "Jy", "[" * 300],
    *" ,;:.~*#=+-/()[]{}<>\\'\"",
]
VALUES = [None, True, -1, 0, 2, 10**30, 0.5, 1e308, -1e-300, "", "x", [], [1], [[]], {}, {"a": 1}]


def damaged(text, rng):
    """With up to three of its words or signs replaced, added, repeated or cut off."""
    parts = re.findall(r"[\d.]+|[^\W\d]+|.", text, re.DOTALL)
    for _ in range(rng.choice([1, 1, 2, 3])):
        n = rng.randrange(len(parts) or 1)
        other, here = rng.choice(parts or [""]), parts[n : n + 1]
        if rng.random() < 0.05:
            del parts[n:]
        else:
            word = rng.choice([other, rng.choice(WORDS), rng.choice(WORDS)])
            parts[n : n + 1] = rng.choice([[word], [word], [word, *here], here * 2, []])
    return "".join(parts)


def damaged_bytes(data, rng):
    n = rng.randrange(len(data))
    flipped = data[:n] + bytes([rng.randrange(256)]) + data[n + 1 :]
    return rng.choice([flipped, flipped, flipped, data[:n], data[:n] + data[n + 7 :]])


def text_reader(read, *samples):
    def prepare(folder):
        def attempt(rng):
            sample = rng.choice(samples)
            data = damaged(sample, rng).encode(rng.choice(["utf-8", "utf-8", "utf-16"]))
            data = damaged_bytes(data, rng) if data and rng.random() < 0.1 else data
            (folder / "text").write_bytes(data)
            return data, lambda: read(folder / "text")

        return attempt

    return prepare


def fits_headers(folder):
    path = folder / "cube.fits"
    formats.write_model(path, CUBE, [np.ones(CUBE.shape, "f4")], [])
    with fits.open(path, mode="update") as file:
        file[0].header.update(BMAJ=1e-3, BMIN=1e-3, BPA=0.0, RESTFRQ=1.42e9, BSCALE=1.0, PC1_2=0.0)
    whole = path.read_bytes()
    count = whole.index(b"END" + b" " * 77) // 80

    def read():
        cube = formats.open_cube(path)
        formats.write_model(folder / "copy.fits", cube, [cube.read()] * len(cube.stokes), [])

    def attempt(rng):
        start = 80 * rng.randrange(count + 1)
        card = whole[start : start + 80].decode().partition(" / ")[0]
        value = rng.choice([damaged(card[10:].strip() or "1", rng), repr(rng.choice(VALUES))])
        card = rng.choice([card[:10] + value, card[:10] + value, damaged(card.strip(), rng), ""])
        data = whole[:start] + card.encode()[:80].ljust(80) + whole[start + 80 :]
        path.write_bytes(data[: rng.randrange(len(data))] if rng.random() < 0.03 else data)
        (folder / "copy.fits").unlink(missing_ok=True)
        return (whole[start : start + 8], card[:80]), read

    return attempt


def selections(folder):
    pytest.importorskip("casacore")
    from tests.visibilities.sets import described, write_set

    described(write_set(folder / "a.ms", windows=((1e9, 1.1e9), (1.2e9, 1.3e9))))
    samples = {
        "field": ["0", "0~1,*", '"it*",/i.+/', ">0&<3"],
        "spw": ["0,1", "0~1:0;1~1", "*:1", "0:1~1.1GHz^100MHz", "1.2GHz"],
        "uvrange": ["0.1~50klambda", ">100m", "<2.5km,3km:10%"],
        "antenna": ["a1,a2&&a[3-5];!<50m", "(a1,a2)@W*&;^/a1&.*/", "0~4&;!*&&&", "{a,b}1*"],
        "timerange": ["08:53:00~09:00:00", "2017/04/27/08:53:20+20:00", "5[*/*/27/8:0:0~9:0:0]"],
        "scan": ["0,2~3", ">=0&<4"],
        "intent": ["*TARGET*", "0"],
        "data_column": ["DATA"],
    }

    def attempt(rng):
        name = rng.choice(list(samples))
        given = {name: damaged(rng.choice(samples[name]), rng)}
        return given, lambda: muffin_task.image(
            folder / "a.ms", imsize=16, cell="20arcsec", nchan=1, nmajor=0, threads=1, **given
        )

    return attempt


def measurement_sets(folder):
    """A cell, a keyword or a table is spoilt, or a file is cut short or lost."""
    tables = pytest.importorskip("casacore.tables")
    from tests.visibilities.sets import described, edit, write_set

    whole = described(write_set(folder / "whole.ms", windows=((1e9, 1.1e9), (1.2e9, 1.3e9))))
    names = [".", ".", "ANTENNA", "DATA_DESCRIPTION", "FEED", "FIELD", "OBSERVATION", "POINTING"]
    names += ["POLARIZATION", "SPECTRAL_WINDOW", "STATE"]
    numbers = [0, -1, 1, 7, 10**6, 2**31 - 1, -(2**31)]
    reals = [0.0, -1.0, np.nan, np.inf, -np.inf, 1e30, 1e-30, 1e300, 3.0]

    def spoil_cells(table, rng):
        columns = [name for name in table.colnames() if table.iscelldefined(name, 0)]
        column = rng.choice(columns)
        old = np.array(table.getcell(column, 0))
        kinds = {"i": numbers, "b": [True, False], "U": ["", "é", "ASKAP", "MeerKAT", "ALMA", "'"]}
        with np.errstate(over="ignore"):
            new = np.full(old.shape, rng.choice(kinds.get(old.dtype.kind, reals)))
            new = new if old.dtype.kind == "U" else new.astype(old.dtype)
        if new.ndim and rng.random() < 0.2:
            new = np.resize(new, [rng.choice([1, 3, 5]) for _ in new.shape])
        rows = range(table.nrows())
        for row in rng.choice([rows, rows[:1], rows[-1:]]):
            with suppress(RuntimeError):  # the column's shape is fixed
                table.putcell(column, row, new if new.ndim else new.item())
        return column, new.shape, new.ravel()[:1]

    def spoil_keyword(table, rng):
        column = rng.choice([n for n in table.colnames() if "DIR" in n or n == "DATA"] or ["?"])
        name = rng.choice(["MEASINFO", "QuantumUnits", "UNIT"])
        value = rng.choice(["", "K str", 3, ["Jy", "K"], {"Ref": "AZEL"}, {"VarRefCol": "NAME"}])
        with suppress(RuntimeError):
            table.putcolkeyword(column, name, value)
        return column, name, value

    def spoil(path, rng):
        kind = rng.random()
        if kind < 0.15:
            file = rng.choice(sorted(path.glob("table.*")))
            file.unlink() if kind < 0.05 else os.truncate(file, rng.randrange(file.stat().st_size))
            return file.name
        with edit(path) as table:
            if kind < 0.2:
                return table.removerows(range(rng.randrange(table.nrows()), table.nrows()))
            return spoil_keyword(table, rng) if kind < 0.3 else spoil_cells(table, rng)

    def attempt(rng):
        shutil.rmtree(folder / "a.ms", ignore_errors=True)
        tables.tablecopy(str(whole), str(folder / "a.ms"), deep=True).close()
        name = rng.choice(names)
        change = spoil(folder / "a.ms" / name, rng)
        options = rng.choice([{"nchan": 2}, {"nchan": 2, "pb": "auto"}, {"width": 1}, {}])
        return (name, change, options), lambda: muffin_task.image(
            folder / "a.ms", imsize=16, cell="20arcsec", nmajor=0, threads=1, **options
        )

    return attempt


def quantities(_):
    samples = ["1.5arcsec", '1.5"', "2e-3 mJy", "5sigma", "48,32", "[48,32]", "0.5", "auto", "db1"]
    beams = ["3arcsec,2arcsec,30deg", "3pix", "3,2,-10", "0.05'"]
    options = [(kind, field.name) for kind in (Settings, Imaging) for field in fields(kind)]

    def attempt(rng):
        if rng.random() < 0.3:
            text, matrix = damaged(rng.choice(beams), rng), rng.choice([None, CUBE.pixel_matrix])
            return text, lambda: parse_beam(text, matrix, CUBE.shape[1:])
        kind, name = rng.choice(options)
        value = damaged(rng.choice(samples), rng) if rng.random() < 0.7 else rng.choice(VALUES)
        return (name, value), lambda: kind(**{name: value})

    return attempt


class StopError(Exception):
    pass


def checkpoints(folder):
    y, x = np.mgrid[-8:8, -8:8]
    psf = np.array([np.exp(-(x**2 + y**2) / 3)] * 2)
    dirty = psf + np.random.default_rng(0).normal(0, 0.01, psf.shape)
    options = {"mu": 0.01, "gamma": 0.01, "niter": 8, "threads": 1, "checkpoint": folder / "state"}

    def stop(stage, count):
        if (stage, count) == ("solving", 7):
            raise StopError

    with pytest.raises(StopError):
        muffin_task.deconvolve(dirty, psf, **options, checkpoint_every=2, progress=stop)
    whole = (folder / "state").rename(folder / "whole")

    def places(tree):
        for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield tree, key
            if isinstance(value, dict | list):
                yield from places(value)

    def attempt(rng):
        shutil.rmtree(folder / "state", ignore_errors=True)
        state = shutil.copytree(whole, folder / "state")
        if rng.random() < 0.4:
            path = rng.choice(sorted(state.rglob("*.*")))
            path.write_bytes(damaged_bytes(path.read_bytes(), rng))
            change = path.name
        else:
            manifest = json.loads((state / "checkpoint.json").read_text())
            owner, key = rng.choice(list(places(manifest)))
            change = key, owner[key], rng.choice(VALUES)
            owner[key] = change[2]
            if rng.random() < 0.2:
                del owner[key]
            (state / "checkpoint.json").write_text(json.dumps(manifest))
        return change, lambda: muffin_task.deconvolve(dirty, psf, **options, resume=True)

    return attempt


# Each prepares a folder, and returns what makes a case: its description, and the reading of it.
READERS = {
    "fits": fits_headers,
    "layouts": text_reader(
        read_layout,
        "# observatory=VLA\n# COFA=-107.6,34.1\n0 0 0 25 A\n90.5 3 0 25 B\n4 -70 1 25 C\n",
        "Array\nn,X,Y,Z\n,km,km,km\n1,-1601,-5042,3554\n2,-1602,-5042,3554\n3,-1601,-5041,3555\n",
        "lon lat height (m)\n21.1 -30 5\n21.2 -30 6\n21 -30.1 7\n",
    ),
    "spectra": text_reader(
        lambda path: read_endmembers(path, 3, FREQUENCIES),
        "Two\nfrequency;a;b;note\nGHz;mJy;Jy\n1;2,5;3;ok\n1,1;4;5;ok\n1,2;6;7\n",
        "0 1.5 2\n1 2.5 3\n2 1 1\n",
    ),
    "regions": text_reader(
        lambda path: region_mask(read_lines(path), CUBE, "mask"),
        "#CRTFv0\nglobal coord=J2000\nellipse[[10:00:00,35.00.00.0],[4arcsec,2arcsec],30deg]",
        "annulus[[8,8],[2,4]] range=[1GHz,1.1GHz]\n-box[[1pix,1pix],[5pix,6pix]] corr=[I]",
        "poly[[1pix,1pix],[9pix,2pix],[5pix,9pix]] range=[0chan,1chan]",
        "rotbox[[8pix,8pix],[4pix,2pix],9deg]\ncenterbox[[150deg,35deg],[4pix,2pix]]",
        'fk5;circle(10:00:00,35:00:00,4") # text={a}\n-ellipse(150,35,2",1",3",2",30)',
        "image\npolygon(1,1,9,2,5,9)\nbox(8,8,4,2,30)\nannulus(8,8,1,2,3)",
    ),
    "last": text_reader(
        read_last, "# muffin-last format 1\nimagename = 'a'\nniter = 10\nmask = ['b', {'c': -1.5}]"
    ),
    "selections": selections,
    "measurement sets": measurement_sets,
    "quantities": quantities,
    "checkpoints": checkpoints,
}


@pytest.fixture
def watchdog():
    """Allows `PATIENCE` from each call. Processor time does not mind a busy machine."""

    def give_up(*_):
        pytest.fail("it hangs")

    before = signal.signal(signal.SIGPROF, give_up)
    yield lambda: signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    signal.setitimer(signal.ITIMER_PROF, 0)
    signal.signal(signal.SIGPROF, before)


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_input_is_read_or_refused(name, tmp_path, watchdog):
    attempt, faults = READERS[name](tmp_path), []
    for number in range(CASES // len(READERS)):
        description, read = attempt(random.Random(f"{name} {number}"))
        watchdog()
        try:
            with suppress(InputError):
                read()
        except (Exception, pytest.fail.Exception) as error:
            faults.append(f"case {number}: {error!r:.150} from {description!r:.300}")
    assert not faults, "\n".join(faults)
