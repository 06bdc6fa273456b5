"""From Measurement Sets to dirty cubes, against the direct Fourier sum."""

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables

from muffin_task import InputError, image
from muffin_task.sky import fit_beams
from muffin_task.visibilities.holding import blocks
from muffin_task.visibilities.spectral.bands import group_channels
from tests.scenarios import unpack
from tests.visibilities.sets import CELL, GRID, LIGHT, direct_image, edit, write_set

DIRTY = {**GRID, "weighting": "natural", "nmajor": 0}


def read(path, *names):
    with tables.table(str(path), ack=False) as main:
        crossed = main.getcol("ANTENNA1") != main.getcol("ANTENNA2")
        return [main.getcol(name)[crossed] for name in names]


@pytest.mark.parametrize("types", [(1,), (8,), (5, 8), (9, 10, 11, 12), (5, 8, 6, 7)])
@pytest.mark.parametrize("size", [48, 21])
def test_any_feeds_give_the_direct_sum(tmp_path, types, size):
    path = write_set(tmp_path / "a.ms", [[1e9]], types)
    uvw, data = read(path, "UVW", "DATA")
    values = data[:, 0, np.isin(types, (1, 5, 8, 9, 12))].mean(axis=1)
    result, waves = image(path, **DIRTY | {"imsize": size}), uvw * 1e9 / LIGHT
    np.testing.assert_allclose(
        result.dirty[0], direct_image(waves, values, np.ones(len(uvw)), size), atol=3e-5
    )
    if size == 21:
        np.testing.assert_allclose(
            result.psf[0], direct_image(waves * [1, 1, 0], 1, np.ones(len(uvw)), 42), atol=3e-5
        )


@pytest.mark.parametrize("weighting", ["natural", "uniform", "briggs"])
def test_flags_nans_and_weights(tmp_path, weighting, monkeypatch):
    frequencies, rng = np.array([1e9, 1.05e9]), np.random.default_rng(0)
    path = write_set(tmp_path / "a.ms", [frequencies])
    with edit(path) as main:
        data = main.getcol("DATA")
        flags, bad_rows = rng.random(data.shape) < 0.1, rng.random(len(data)) < 0.1
        data[flags | bad_rows[:, None, None]] = 1e6
        data[rng.random(data.shape) < 0.05] = np.nan
        for name, kind in (("WEIGHT_SPECTRUM", "float"), ("CORRECTED_DATA", "complex")):
            main.addcols(tables.makearrcoldesc(name, 0, ndim=2, valuetype=kind))
        for name, values in {
            "CORRECTED_DATA": data,
            "DATA": 0 * np.nan_to_num(data),
            "FLAG": flags,
            "FLAG_ROW": bad_rows,
            "WEIGHT_SPECTRUM": 1e7 * rng.uniform(0.2, 2, data.shape),
        }.items():
            main.putcol(name, values)
    uvw, data, flags, bad_rows, weights = read(
        path, "UVW", "CORRECTED_DATA", "FLAG", "FLAG_ROW", "WEIGHT_SPECTRUM"
    )
    waves = uvw[:, None] * frequencies[:, None] / LIGHT
    good = (
        ~(flags | np.isnan(data)).any(axis=2)
        & ~bad_rows[:, None]
        & (np.hypot(*uvw[:, :2].T) > 60)[:, None]
    )
    waves, weights = waves[good], 1 / np.sum(1 / weights[good].astype(float), axis=1)
    cells = np.rint(waves[:, :2] * 48 * CELL)
    together = (cells[:, None] == cells).all(axis=2) | (cells[:, None] == -cells).all(axis=2)
    density = together @ weights
    factor = (5 * 10**-0.5) ** 2 * weights.sum() / (density @ weights)
    weights /= {"natural": 1, "uniform": density, "briggs": 1 + factor * density}[weighting]

    # Many chunks and batches, most of them on disk.
    monkeypatch.setattr("muffin_task.formats.measurement_set.rows.CHUNK_VALUES", 600)
    monkeypatch.setattr(blocks, "BATCH", 200)
    options = DIRTY | {"weighting": weighting, "nchan": 1, "uvrange": ">0.06km", "cache": 0.005}
    result = image(path, **options, robust=0.5 if weighting == "briggs" else None)
    np.testing.assert_allclose(
        result.dirty[0], direct_image(waves, data[good].mean(axis=1), weights), atol=3e-5
    )
    assert not image(path, **options, data_column="data").dirty.any()


def test_windows_of_any_order_and_length_in_several_sets(tmp_path):
    first = write_set(tmp_path / "a.ms", [[1.45e9, 1.4e9, 1.3e9], [1.0e9]], noise=0)
    second = write_set(tmp_path / "b b.ms", [[1.1e9, 1.17e9]], (5, 8), noise=0)
    channels = [1.0e9, 1.1e9, 1.17e9, 1.3e9, 1.4e9, 1.45e9]
    plain = write_set(tmp_path / "c.ms", [channels], noise=0)
    result = image([first, second], nchan=3, **DIRTY)
    np.testing.assert_allclose(result.frequencies, np.reshape(channels, (3, 2)).mean(axis=1))
    np.testing.assert_allclose(result.dirty, image(plain, nchan=3, **DIRTY).dirty, atol=1e-5)
    chosen = image(first, spw="0:0;2, 1", **DIRTY)
    np.testing.assert_allclose(chosen.dirty, image(plain, **DIRTY).dirty[[0, 3, 5]], atol=1e-5)


def test_bands_do_not_span_receivers():
    frequencies = np.concatenate([1e9 + 1e6 * np.arange(10), 5e9 + 1e6 * np.arange(4)])
    bands = group_channels(frequencies, np.full(14, 1e6), 3)
    assert (bands.lower.tolist(), bands.upper.tolist()) == tuple(
        frequencies[[[0, 5, 10], [4, 9, 13]]].tolist()
    )


def test_fields_frames_and_the_suggested_cell(tmp_path):
    path = write_set(tmp_path / "a.ms", centres=[(1.0, -0.5), (-1.0, 0.2)], frame="B1950")
    result = image(path, imsize=(40, 32), field='it\'s "1"', nmajor=0, out=tmp_path / "out")
    header = fits.getheader(tmp_path / "out.dirty.fits")
    assert (header["RADESYS"], header["EQUINOX"], header["NAXIS1"], header["CRPIX2"]) == (
        "FK4",
        1950,
        40,
        17,
    )
    assert header["CRVAL1"] == pytest.approx(360 - np.degrees(1))
    longest = np.hypot(*read(path, "UVW")[0][:, :2].T).max() * 1.2e9 / LIGHT
    assert np.radians(result.cell / 3600) * longest <= 1 / 3
    assert 3 <= min(beam.minor for beam in fit_beams(result.psf)) < 3.6


def test_mistakes_are_named(tmp_path):
    path = write_set(tmp_path / "a.ms", centres=[(1.0, -0.5), (1.001, -0.5)])
    flagged, crossed = write_set(tmp_path / "f.ms"), write_set(tmp_path / "x.ms", types=(10, 11))
    with edit(flagged) as main:
        main.putcol("FLAG", ~main.getcol("FLAG"))
    with edit(weightless := write_set(tmp_path / "w.ms")) as main:
        main.putcol("WEIGHT", 0 * main.getcol("WEIGHT"))
    for sets, options, message in [
        (path, {"field": None}, "no known telescope and no dish diameter"),
        (path, {"field": "0; delete from a"}, "nothing matches field '0; delete from a'"),
        (path, {"spw": "7"}, "nothing matches spw '7'"),
        (path, {"uvrange": "90~99klambda"}, "no baseline lies within the uvrange"),
        (flagged, {}, "all selected data are flagged"),
        (weightless, {}, "zero weight"),
        (path, {"data_column": "UVW"}, "holds no visibilities"),
        (path, {"scan": "a"}, "scan must be like"),
        (path, {"timerange": "2020/13/01"}, "timerange must be like"),
        (path, {"spw": "0:a"}, "spw must be like"),
        (path, {"uvrange": "3m~4lambda"}, "uvrange must be like"),
        (path, {"data_column": "corrected"}, "has no column corrected"),
        (path, {"nchan": 4}, "only 3 channels"),
        (path, {"cell": "5deg"}, "too much of the sky"),
        (path, {"cell": "2"}, "cell must be an angle"),
        (path, {"imsize": 10**6, "cell": "1mas"}, "GB of memory"),
        (path, {"imsise": 3}, "did you mean imsize"),
        (crossed, {}, "no correlation from which Stokes I"),
        ([path, path], {}, "given twice"),
        (tmp_path, {}, "is not a Measurement Set"),
    ]:
        with pytest.raises(InputError, match=message):
            image(sets, **DIRTY | {"field": 0} | options)


def test_the_dirty_cube_is_wscleans(shared_data, tmp_path):
    unpack(shared_data / "imagers/ms", ["sim"], tmp_path)
    image(tmp_path / "sim.ms", **DIRTY | {"imsize": 128, "cell": "3arcsec"}, out=tmp_path / "out")
    ours, header = fits.getdata(tmp_path / "out.dirty.fits", header=True)
    files = sorted((shared_data / "imagers/wsclean_wgridder").iterdir())
    theirs = np.array([fits.getdata(name)[0, 0] for name in files])
    assert np.abs(ours[0] - theirs).max() < 1e-4 * theirs.max()
    for key in ("CRVAL1", "CRVAL2", "CRVAL3", "CDELT1", "CDELT3", "CRPIX1", "CRPIX2"):
        assert header[key] == pytest.approx(fits.getval(files[0], key))
