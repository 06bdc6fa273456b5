"""Errors of pixels, components and regions. benchmarks/errors.py measures them on larger fields."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from muffin_task import InputError, deconvolve, formats, image
from muffin_task.jobs.array_options import describe_array
from muffin_task.sky import convolve_with_beam, fit_beams
from muffin_task.solver.bootstrap import trials
from tests.commands import fail, succeed
from tests.simulated import galaxy, observe, observe_sources, relative_frequencies
from tests.visibilities.sets import GRID, SOURCES, edit, true_fluxes, write_set

CIRCLES = [(x, y, 7) for x in (20, 34) for y in (20, 34, 48)]
REGIONS = "\n".join(f"circle[[{x}pix, {y}pix], {r}pix]" for x, y, r in CIRCLES)
FREQUENCIES = 1e9 * relative_frequencies(4).ravel()


@pytest.fixture
def few_trials(monkeypatch):
    """For tests of the plumbing."""
    monkeypatch.setattr(trials, "TRIALS", 3)
    monkeypatch.setattr("muffin_task.jobs.error_bars.TRIALS", 3)


def within(misses):
    sizes = np.abs(np.concatenate([np.ravel(miss) for miss in misses]))
    return np.mean(sizes < 1), np.mean(sizes < 2)


@pytest.mark.quality
def test_pixels_and_regions_hold_on_skies_that_the_method_was_not_chosen_on():
    pixels, fluxes, (y, x) = [], [], np.indices((64, 64))
    for seed in range(4):
        data = observe(galaxy(seed=seed), 0.05, oversampling=1.5, seed=seed)
        result = deconvolve(data.dirty, data.psf, regions=REGIONS, frequencies=FREQUENCIES)
        for band, beam in enumerate(fit_beams(data.psf, None)):
            model, sky = (
                convolve_with_beam(c[band], beam.covariance()) for c in (result.model, data.sky)
            )
            bright = sky > 3 * data.noise
            pixels.append((model - sky)[bright] / result.error[band][bright])
        for (east, north, radius), found in zip(CIRCLES, result.regions, strict=True):
            true = data.sky[:, np.hypot(x - east, y - north) <= radius].sum(axis=1)
            fluxes.append((found.flux - true) / found.flux_error)
    for one, two in (within(pixels), within(fluxes)):
        assert 0.58 < one < 0.82
        assert two > 0.9


def test_the_position_error_includes_a_move_to_the_pixel_centre():
    sources = [
        (12 * y + 0.3, 12 * x - 0.25, 0.06, -0.7, 0) for y in range(1, 5) for x in range(1, 5)
    ]
    data = observe_sources(sources, 0.01)
    found = deconvolve(data.dirty, data.psf).components
    centred = found[found.x == np.rint(found.x)]
    assert len(centred) > 4
    assert within([0.25 / centred.x_error, 0.3 / centred.y_error])[1] > 0.8


@pytest.mark.usefixtures("few_trials")
def test_errors_leave_the_model_alone_and_follow_the_unit_and_the_gaps():
    data = observe(galaxy(3, (48, 48)), 0.05)
    dirty, psf = data.dirty.copy(), data.psf.copy()
    psf[1], dirty[:, :4] = 0, np.nan
    regions = "circle[[22pix, 25pix], 9pix]\nbox[[0pix, 0pix], [9pix, 9pix]]"
    plain = deconvolve(dirty, psf, tuning="none")
    result = deconvolve(dirty, psf, tuning="none", regions=regions)
    np.testing.assert_array_equal(result.model, plain.model)
    assert plain.error is None and plain.regions is None
    np.testing.assert_array_equal(np.isnan(result.error), np.isnan(result.residual))
    assert np.nanmin(result.error) > 0
    # Where the model may have no flux, the sky may have what the noise hides.
    assert result.error[0, -1, -1] == pytest.approx(result.noise[0])
    assert np.isfinite(result.regions.flux).tolist() == [[True, False, True], [False] * 3]

    scaled = deconvolve(4e-9 * dirty, 4 * psf, tuning="none", regions=regions)
    assert np.nanmedian(scaled.error / result.error) == pytest.approx(1e-9, rel=0.05)
    for column in ("flux", "flux_error"):
        np.testing.assert_allclose(scaled.regions[column], 1e-9 * result.regions[column], rtol=0.3)


@pytest.mark.usefixtures("few_trials")
@pytest.mark.quality
def test_the_command_writes_errors_and_true_fluxes_and_shows_them(tmp_path):
    ms = write_set(tmp_path / "a.ms", types=(9, 10, 11, 12))
    fits.writeto(tmp_path / "pb.fits", np.full((48, 48), 0.5, "f4"))
    names = ["<b>Bright</b>, é; $1$", "region 2"]
    (x, y, *_), (other_x, other_y, *_) = SOURCES
    (tmp_path / "a.reg").write_text(
        f"image\ncircle({x + 1},{y + 1},5) # text={{{names[0]}}}\nbox({other_x},{other_y},9,9)\n",
        encoding="utf-8",
    )
    flags = [
        "--imsize",
        48,
        "--cell",
        "20arcsec",
        "--alpha",
        "--report",
        "--pb",
        tmp_path / "pb.fits",
    ]
    succeed("image", ms, *flags, "--regions", tmp_path / "a.reg", "--out", tmp_path / "a")
    error, restored = (
        formats.open_cube(tmp_path / f"a.{kind}.fits") for kind in ("error", "image")
    )
    assert (error.unit, error.shape) == (restored.unit, restored.shape)
    table = Table.read(tmp_path / "a.regions.ecsv")
    assert list(table["name"]) == names
    assert (table.meta["format"], table["flux"].unit) == ("muffin-regions", "Jy")
    true = true_fluxes(table.meta["frequencies"]) / 0.5
    assert np.all(np.abs(table["flux"] - true) < 10 * table["flux_error"])
    assert np.all(table["flux_error"] < 0.02 * true)
    np.testing.assert_allclose(table["alpha"], [index for *_, index in SOURCES], atol=0.05)
    assert 0 < fits.getdata(tmp_path / "a.alpha.error.fits")[y, x] < 0.02
    page = (tmp_path / "a.report.html").read_text()
    assert "&lt;b&gt;Bright&lt;/b&gt;" in page and "MUFFIN: error" in page

    both = image(ms, errors=True, stokes="IV", **GRID)
    assert both.error.shape == both.other_planes["V"].error.shape == both.image.shape


@pytest.mark.parametrize(
    ("text", "names", "counts"),
    [
        (
            "#CRTF\nglobal label='all'\nbox[[2pix,2pix],[5pix,5pix]] label='a, b=c'\n"
            "-box[[2pix,2pix],[2pix,5pix]] range=[1chan,1chan]\n"
            "box[[2pix,2pix],[3pix,3pix]] range=[0chan,0chan]\nbox[[90pix,2pix],[99pix,3pix]]",
            ["a, b=c", "region 2", "region 3"],
            [[16, 12], [4, 0], [0, 0]],
        ),
        (
            "image; -box(4,4,1,1); box(4,4,3,3) # tag={x} text={One; #2}\n"
            'box(9,9,1,1) # TEXT="{b}"',
            ["One; #2", "{b}"],
            [[8, 8], [1, 1]],
        ),
    ],
)
def test_regions_have_their_labels_and_lose_what_is_excluded(text, names, counts):
    apertures = formats.read_apertures(text, describe_array((2, 16, 16), None))
    assert [aperture.name for aperture in apertures] == names
    assert [[int(plane.sum()) for plane in aperture.inside] for aperture in apertures] == counts


def test_what_cannot_have_errors_is_refused_before_the_work(halo, tmp_path):
    cubes, out = (f"{halo}.dirty.fits", f"{halo}.psf.fits"), ("--out", tmp_path / "a")
    (empty := tmp_path / "empty.crtf").write_text("#CRTFv0\n")
    for options, cause in [
        (["--errors", "--deconvolver", "msmfs"], "need deconvolver 'muffin'"),
        (["--regions", empty], "no CRTF or DS9 region in"),
        (["--regions", tmp_path / "absent.reg"], "absent.reg"),
    ]:
        assert cause in fail("deconvolve", *cubes, *options, *out)
    assert "need a model" in fail(
        "image", write_set(tmp_path / "a.ms"), "--errors", "--nmajor", 0, *out
    )
    assert not list(tmp_path.glob("a.*.*"))
    with pytest.raises(InputError, match="beam has no effect without errors"):
        deconvolve(np.ones((8, 8)), np.ones((8, 8)), beam="2pix")


@pytest.mark.usefixtures("few_trials")
def test_the_casa_task_writes_them_from_visibilities_and_from_images(tmp_path):
    from muffin_task.casa import muffin

    ms, region = str(write_set(tmp_path / "a.ms")), "circle[[30pix, 20pix], 5pix]"
    muffin(str(tmp_path / "vis"), vis=ms, regions=region, **GRID)
    muffin(str(tmp_path / "cube"), vis=ms, niter=0, restoration=False, **GRID)
    muffin(str(tmp_path / "cube"), regions=region)
    for name in ("vis", "cube"):
        error = formats.open_cube(tmp_path / f"{name}.error")
        assert error.unit == "Jy/beam" and 0 < np.median(error.read()) < 1e-3
        (row,) = Table.read(tmp_path / f"{name}.regions.ecsv")
        np.testing.assert_allclose(row["flux"], true_fluxes(error.frequencies)[0], rtol=0.02)


@pytest.mark.mpi
def test_ranks_give_the_same_errors(tmp_path):
    pytest.importorskip("mpi4py")
    succeed(
        "simulate", "halo", "--imsize", 48, "--nchan", 5, "--points", 2, "--out", tmp_path / "s"
    )
    cubes = [tmp_path / f"s.{kind}.fits" for kind in ("dirty", "psf")]
    for ranks in (1, 2):
        options = ["--regions", "circle[[24pix,24pix],9pix]", "--alpha"]
        succeed("deconvolve", *cubes, *options, "--ranks", ranks, "--out", tmp_path / str(ranks))
    for kind in ("error", "alpha.error"):
        one, two = (fits.getdata(tmp_path / f"{ranks}.{kind}.fits") for ranks in (1, 2))
        assert np.isfinite(one).any()
        np.testing.assert_allclose(two, one, rtol=1e-5)
    one, two = (Table.read(tmp_path / f"{ranks}.regions.ecsv") for ranks in (1, 2))
    for column in ("flux", "flux_error", "alpha_error"):
        np.testing.assert_allclose(two[column], one[column], rtol=1e-5)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_index_of_empty_sky_overflows_nothing(tmp_path, few_trials):
    write_set(tmp_path / "a.ms")
    with edit(tmp_path / "a.ms") as main:
        # The tails of a slanted, narrow beam underflow.
        main.putcol("UVW", main.getcol("UVW") @ [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
        noise = np.random.default_rng(0).normal(size=main.getcol("DATA").shape)
        main.putcol("DATA", 1 + 0.01j * noise + 0.01 * noise[::-1])
    image(tmp_path / "a.ms", **GRID, nchan=2, alpha=True, errors=True, out=tmp_path / "o")
    errors = fits.getdata(tmp_path / "o.alpha.error.fits").squeeze()
    assert 0 < errors[24, 24] < 0.1
