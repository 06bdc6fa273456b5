"""From a Measurement Set with lines to its files."""

import warnings

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table

from muffin_task import formats, image
from muffin_task.casa import muffin
from muffin_task.formats.region_table import LINE_COLUMNS
from muffin_task.jobs.products import Products
from tests.commands import succeed
from tests.line_sets import CLOUDS, DEPTH, DISPERSION, NUCLEUS, SPEEDS, profile, write_galaxy
from tests.runtime.test_stopped_imaging import Killed, die
from tests.visibilities.sets import GRID

CUBE = {**GRID, "restfreq": "1420.406MHz", "lines": True, "tuning": "none"}
REGIONS = "image\ncircle(28,21,5.5) # text={west}\ncircle(13.3,34.6,5) # text={nucleus}\n"
AREA = np.sqrt(2 * np.pi) * DISPERSION  # of a profile, in km/s


def read(prefix, kind):
    return np.squeeze(fits.getdata(f"{prefix}.{kind}.fits"))


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    return write_galaxy(tmp_path_factory.mktemp("galaxy") / "a.ms")


@pytest.fixture(scope="module")
def prefix(ms):
    (ms.parent / "a.reg").write_text(REGIONS)
    flags = [word for name in ("imsize", "cell", "restfreq") for word in (f"--{name}", CUBE[name])]
    flags += ["--lines", "--regions", ms.parent / "a.reg"]
    succeed("image", ms, *flags, "--out", ms.parent / "a")
    return ms.parent / "a"


def test_the_line_and_the_continuum_add_up_to_the_cube_at_one_beam(prefix):
    cube, line, continuum = (read(prefix, kind) for kind in ("image", "line", "continuum"))
    np.testing.assert_allclose(line + continuum, cube, atol=0.01 * continuum.max())
    kinds = "image", "line", "continuum", "mom0"
    assert len({fits.getval(f"{prefix}.{kind}.fits", "BMAJ") for kind in kinds}) == 1
    for x, y, *_ in CLOUDS:
        assert abs(continuum[y, x]) < 0.02 * line[:, y, x].max()
    assert line[10, 34, 12] / continuum[34, 12] == pytest.approx(-DEPTH, abs=0.02)


def test_the_moments_are_the_clouds(prefix):
    for x, y, *_, speed in CLOUDS:
        assert read(prefix, "mom1")[y, x] == pytest.approx(speed, abs=3)
        assert read(prefix, "mom2")[y, x] == pytest.approx(DISPERSION, rel=0.15)
    assert np.isnan(read(prefix, "mom0")[44, 44])
    units = [fits.getval(f"{prefix}.mom{n}.fits", "BUNIT") for n in range(3)]
    assert units == ["Jy/beam km/s", "km/s", "km/s"]


def test_spectral_cube_gives_the_same_moments(prefix):
    spectral_cube = pytest.importorskip("spectral_cube")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cube = spectral_cube.SpectralCube.read(f"{prefix}.line.fits")
        cube = cube.with_mask(read(prefix, "mask") > 0)
        cube = cube.with_spectral_unit(units.km / units.s, "radio")
        theirs = cube.moment0().value, cube.moment1().value, cube.linewidth_sigma().value
    is_bright = np.abs(theirs[0]) > 0.1 * np.nanmax(theirs[0])
    assert is_bright.sum() > 30
    for number, expected in enumerate(theirs):
        own = read(prefix, f"mom{number}")
        np.testing.assert_allclose(own[is_bright], expected[is_bright], rtol=1e-4, atol=1e-3)


def test_the_regions_have_their_lines_within_the_errors(prefix):
    west, nucleus = Table.read(f"{prefix}.regions.ecsv")
    truths = (west, CLOUDS[0][3] * AREA, CLOUDS[0][4]), (nucleus, -DEPTH * NUCLEUS[2] * AREA, 0)
    for row, flux, centre in truths:
        for name, truth in zip(LINE_COLUMNS, (flux, centre, DISPERSION), strict=True):
            assert 0 < row[f"{name}_error"] < 0.2 * max(abs(truth), DISPERSION)
            assert abs(row[name] - truth) < 4 * row[f"{name}_error"], name


def test_cubes_are_parted_like_the_set(prefix, tmp_path):
    cubes = f"{prefix}.dirty.fits", f"{prefix}.psf.fits"
    succeed("deconvolve", *cubes, "--lines", "--out", tmp_path / "b")
    ours, theirs = read(tmp_path / "b", "line"), read(prefix, "line")
    np.testing.assert_allclose(ours, theirs, atol=0.05 * theirs.max())


def test_without_frequencies_the_moments_are_in_channels(prefix, tmp_path):
    for kind in ("dirty", "psf"):
        fits.writeto(tmp_path / f"{kind}.fits", read(prefix, kind))
    cubes = tmp_path / "dirty.fits", tmp_path / "psf.fits"
    succeed("deconvolve", *cubes, "--lines", "--out", tmp_path / "b")
    x, y, *_, speed = CLOUDS[0]
    channel = np.interp(-speed, -SPEEDS, np.arange(len(SPEEDS)))
    assert read(tmp_path / "b", "mom1")[y, x] == pytest.approx(channel, abs=0.2)


def test_any_run_can_save_a_mask_that_serves_another(prefix, tmp_path):
    cubes = f"{prefix}.dirty.fits", f"{prefix}.psf.fits"
    succeed("deconvolve", *cubes, "--save-mask", "--tuning", "none", "--out", tmp_path / "b")
    mask = read(tmp_path / "b", "mask") > 0
    assert not read(tmp_path / "b", "diffuse")[~mask].any()
    assert (mask[10, 34, 12], mask[10, 44, 44]) == (True, False)
    options = "--mask", tmp_path / "b.mask.fits", "--tuning", "none", "--out", tmp_path / "c"
    succeed("deconvolve", *cubes, *options)
    assert read(tmp_path / "c", "diffuse")[mask].any()
    assert not read(tmp_path / "c", "diffuse")[~mask].any()


def test_a_bright_continuum_leaves_no_sidelobes_in_the_line(tmp_path):
    result = image(write_galaxy(tmp_path / "a.ms", nucleus=300.0), **CUBE)
    assert len(result.cycles) > 1
    assert result.component_continuum[0] == pytest.approx(300, rel=1e-3)
    expected = sum(flux * profile(speed).sum() for *_, flux, speed in CLOUDS)
    assert result.line[:, :28, 20:].sum() == pytest.approx(expected, rel=0.05)
    assert result.line_image[:, 40:, 25:].std() < 1.2 * np.median(result.noise)


def test_all_polarisations_are_parted(tmp_path):
    ms = write_galaxy(tmp_path / "a.ms", types=(9, 10, 11, 12))
    result = image(ms, **CUBE, stokes="IQUV", out=tmp_path / "a")
    lines = read(tmp_path / "a", "line")
    assert lines.shape == (4, 20, 48, 48)
    np.testing.assert_array_equal(lines[0], result.line_image)
    assert np.abs(lines[1:]).max() < 6 * np.median(result.noise)


def test_a_run_that_is_stopped_within_a_cycle_is_not_taken_for_another_versions(
    ms, tmp_path, monkeypatch, caplog
):
    options = {**CUBE, "checkpoint": tmp_path / "state", "checkpoint_every": 1}
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr("muffin_task.solver.lines.separation.assemble", die)
        image(ms, **options)
    with caplog.at_level("INFO"):
        assert image(ms, **options, resume=True).line.any()
    assert "major cycle 1" in caplog.text
    assert "another version" not in caplog.text


def test_a_stopped_run_resumes(ms, tmp_path, monkeypatch):
    options = {**CUBE, "checkpoint": tmp_path / "state", "out": tmp_path / "a"}
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Products, "write", die)
        image(ms, **options)
    resumed, whole = image(ms, **options, resume=True), image(ms, **CUBE)
    assert np.sum(resumed.line_mask != whole.line_mask) < 0.02 * whole.line_mask.sum()
    for name in ("line_image", "continuum_image"):
        np.testing.assert_allclose(getattr(resumed, name), getattr(whole, name), atol=1e-3)


@pytest.mark.mpi
def test_ranks_give_the_same_parts(ms):
    pytest.importorskip("mpi4py")
    alone, shared = (image(ms, **CUBE, threads=1, ranks=n) for n in (1, 3))
    for name in ("line_image", "continuum_image"):
        np.testing.assert_allclose(getattr(shared, name), getattr(alone, name), atol=1e-4)
    is_bright = np.abs(alone.moments[0]) > 1
    np.testing.assert_allclose(
        shared.moments[:2, is_bright], alone.moments[:2, is_bright], atol=0.1
    )


def test_the_casa_task_writes_the_same_parts(ms, prefix, tmp_path):
    name = str(tmp_path / "task")
    muffin(name, vis=str(ms), specmode="cube", **CUBE)
    for kind, other in {"line": "line", "continuum": "continuum", "mom0": "mom0"}.items():
        ours = np.squeeze(formats.open_cube(f"{name}.{kind}").read())
        theirs = read(prefix, other)
        assert np.nanmax(np.abs(ours - theirs)) < 0.1 * np.nanmax(np.abs(theirs))
    assert formats.open_cube(f"{name}.line.mask").read().any()
