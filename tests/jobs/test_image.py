"""``muffin image`` and `muffin_task.image`."""

import json
import os
import signal

import numpy as np
import pytest
from astropy.io import fits

from muffin_task import InputError, Settings, deconvolve, image
from muffin_task.deconvolution.major_loop import run_major_loop
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.jobs.deconvolvers import make_deconvolver
from muffin_task.runtime.progress import ignore_progress
from muffin_task.runtime.share import Share
from tests.commands import succeed
from tests.scenarios import WSCLEAN_IMAGES, assert_simulated_sky, unpack
from tests.simulated import centre_part, convolve, galaxy, observe, points, snr
from tests.visibilities.sets import GRID, edit, fluxes, true_fluxes, write_set

FLAGS = ["--imsize", 48, "--cell", "20arcsec"]


@pytest.fixture
def ms(tmp_path):
    return write_set(tmp_path / "a.ms", [[1e9, 1.1e9], [1.3e9, 1.2e9]], (9, 10, 11, 12))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("deconvolver", ["muffin", "msmfs", "radler"])
def test_every_deconvolver_finds_the_fluxes_and_no_byte_changes(ms, deconvolver):
    if deconvolver == "radler":
        pytest.importorskip("radler")
    before = contents(ms)
    result = image(ms, deconvolver=deconvolver, **GRID)
    np.testing.assert_allclose(fluxes(result.model), true_fluxes(result.frequencies), rtol=0.03)
    assert result.stop_reason in ("converged", "threshold")
    assert result.residual.std() < 1e-3
    assert contents(ms) == before


def test_the_saved_model_leaves_the_final_residual(ms):
    result = image(ms, spw="0,1:1", save_model=True, **GRID)
    with edit(ms) as main:
        model = main.getcol("MODEL_DATA")
        main.putcol("DATA", main.getcol("DATA") - model)
    assert not model[..., 1:3].any()
    assert np.all(model[len(model) // 2 :, 0] == [1, 0, 0, 1])
    np.testing.assert_allclose(
        image(ms, spw="0,1:1", nmajor=0, **GRID).dirty, result.residual, atol=2e-5
    )


def test_the_command_writes_every_product(ms, tmp_path):
    gains = np.tile(np.linspace(0, 1, 48, dtype="f4"), (48, 1))
    fits.writeto(tmp_path / "pb.fits", gains)
    succeed(
        "image",
        ms,
        *FLAGS,
        "--pb",
        tmp_path / "pb.fits",
        "--alpha",
        "--report",
        "--out",
        tmp_path / "o/a",
    )
    kinds = ["alpha.error", "alpha", "dirty", "image", "image.pbcor", "model", "psf", "residual"]
    expected = {*(f"a.{kind}.fits" for kind in kinds), "a.report.html", "a.summary.json"}
    expected |= {"a.diffuse.fits", "a.components.ecsv"}
    assert {path.name for path in (tmp_path / "o").iterdir()} == expected
    restored, corrected, psf = (
        fits.getdata(tmp_path / f"o/a.{k}.fits") for k in ("image", "image.pbcor", "psf")
    )
    np.testing.assert_allclose(corrected[..., 5:] * gains[:, 5:], restored[..., 5:], rtol=1e-5)
    assert np.isnan(corrected[..., :5]).all()
    assert psf.shape == (1, 4, 96, 96)
    summary = json.loads((tmp_path / "o/a.summary.json").read_text())
    assert summary["imaging"]["cell"] == 20
    assert summary["cycles"][-1]["residual_rms"] == pytest.approx(
        np.sqrt(np.mean(np.square(summary["residual_rms"])))
    )

    succeed(
        "image",
        ms,
        *FLAGS,
        "--start-model",
        tmp_path / "o/a.model.fits",
        "--nmajor",
        0,
        "--out",
        tmp_path / "b",
    )
    again, first = (fits.getdata(tmp_path / f"{name}.residual.fits") for name in ("b", "o/a"))
    np.testing.assert_allclose(again, first, atol=1e-6)


def test_limits_end_the_loop(ms):
    assert image(ms, deconvolver="msmfs", niter=2, nmajor=3, **GRID).stop_reason == "nmajor"
    result = image(ms, threshold="20mJy", **GRID)
    assert np.abs(result.residual).max() < 0.02
    assert len(result.cycles) == 1


def small_psf_loop(data, progress=ignore_progress, **options):
    """As under tclean or RASCIL: exact residuals, and a PSF of the image's size."""
    task = Task(Settings(**options), Share(len(data.dirty)), progress)
    first = Cycle(data.dirty, centre_part(data.psf, data.dirty.shape[1:]))
    return run_major_loop(
        task,
        first,
        lambda sky, _: data.dirty - convolve(sky.pixels, data.psf),
        10,
        make_deconvolver,
    )


def test_cycles_remove_the_sidelobes_that_a_small_psf_leaves():
    data = observe(points(4, (64, 64), count=10, decades=2) + 0.01 * galaxy(4), 1e-3, array="arms")
    result = small_psf_loop(data)
    assert result.cycles[0]["residual_rms"] > 1.5 * data.noise
    assert result.residual.std() < 1.15 * data.noise
    assert snr(result.model, data.sky, 1.5) > 35
    assert {record["cycle"] for record in result.history if record["stage"] == "tuning"} == {1}


@pytest.mark.quality
def test_deep_cycles_do_not_run_away_under_a_cut_off_psf():
    """Emission from edge to edge, at lags where the cut makes the PSF indefinite."""
    sky = sum(np.roll(galaxy(4, seed=n), shift, (1, 2)) for n, shift in enumerate([14, -14]))
    data = observe(sky, 1e-3, oversampling=1.5)
    result = small_psf_loop(data)
    assert result.stop_reason == "converged"
    assert result.residual.std() < data.noise
    assert snr(result.model, data.sky) > 15


def test_a_lopsided_psf_does_not_move_the_fixed_point():
    """Hosts grid theirs with the w term, which gives it an odd part that the field has not."""
    data = observe(points(3, (48, 48), count=6, decades=1), 2e-4)
    odd = data.psf * np.sin(np.arange(-48, 48) / 5) * (1 - np.exp(-((np.arange(-48, 48) / 6) ** 2)))
    task = Task(Settings(noise_model="interferometer"), Share(3), ignore_progress)
    first = Cycle(data.dirty, data.psf + 0.1 * odd)
    result = run_major_loop(
        task,
        first,
        lambda sky, _: data.dirty - convolve(sky.pixels, data.psf),
        10,
        make_deconvolver,
    )
    assert result.stop_reason == "converged"
    assert result.residual.std() < 1.15 * data.noise


def test_a_later_cycle_takes_back_what_an_earlier_one_overshot():
    data = observe(galaxy(3, (48, 48)), 0.02)
    result = small_psf_loop(data, start_model=2 * data.sky)
    assert snr(result.model, data.sky, 1.5) > 30


def test_a_starting_model_that_fits_the_noise_is_not_kept():
    data = observe(galaxy(3, (48, 48)), 0.05)
    overfitted = deconvolve(*data[:2], deconvolver="msmfs", scales=[0], niter=20000).model
    task = Task(Settings(start_model=overfitted), Share(3), ignore_progress)
    result = run_major_loop(
        task,
        Cycle(*data[:2]),
        lambda sky, _: data.dirty - convolve(sky.pixels, data.psf),
        10,
        make_deconvolver,
    )
    assert result.stop_reason == "converged"
    assert snr(result.model, data.sky) > snr(overfitted, data.sky) + 3


class Killed(Exception):
    pass


@pytest.mark.parametrize("deconvolver", ["muffin", "msmfs"])
def test_a_stopped_or_killed_loop_resumes(ms, tmp_path, deconvolver):
    options = {
        "deconvolver": deconvolver,
        "niter": 40,
        "nmajor": 3,
        "checkpoint": tmp_path / "state",
        **GRID,
    }
    options |= {"tol": 0} if deconvolver == "muffin" else {"gain": 0.1}
    ticks = []
    expected = image(ms, progress=lambda *now: ticks.append(now), **options)
    assert len(expected.cycles) > 1

    def stop_after(count, action):
        left = iter(range(count, -(10**6), -1))
        return lambda *_: next(left) == 1 and action()

    def kill():
        raise Killed

    with pytest.raises(Killed):
        image(ms, progress=stop_after(len(ticks) - 3, kill), **options)
    with pytest.raises(InputError, match="robust was None, and is now 1"):
        image(ms, resume=True, robust=1, **options)
    with pytest.raises(KeyboardInterrupt):
        image(
            ms,
            resume=True,
            progress=stop_after(2, lambda: os.kill(os.getpid(), signal.SIGTERM)),
            **options,
        )
    result = image(ms, resume=True, **options)
    np.testing.assert_array_equal(result.model, expected.model)
    assert result.cycles == expected.cycles


@pytest.mark.mpi
@pytest.mark.parametrize("deconvolver", ["muffin", "msmfs", "radler"])
def test_ranks_grid_their_own_bands_and_save_the_model(ms, tmp_path, deconvolver):
    pytest.importorskip("radler" if deconvolver == "radler" else "mpi4py")
    results, models = [], []
    for ranks in (3, 1):
        results.append(
            image(ms, deconvolver=deconvolver, ranks=ranks, threads=1, save_model=True, **GRID)
        )
        with edit(ms) as main:
            models.append(main.getcol("MODEL_DATA"))
    np.testing.assert_allclose(results[0].image, results[1].image, atol=1e-5)
    np.testing.assert_allclose(*models, atol=1e-5)


@pytest.mark.quality
def test_compare_takes_measurement_sets(ms, tmp_path):
    succeed("compare", ms, *FLAGS, "--deconvolvers", "muffin,msmfs", "--out", tmp_path / "c")
    metrics = json.loads((tmp_path / "c/metrics.json").read_text())
    for figures in metrics["methods"].values():
        np.testing.assert_allclose(
            figures["flux"], true_fluxes(metrics["frequencies"]).sum(axis=0), rtol=0.05
        )


@pytest.mark.quality
@pytest.mark.parametrize("name", ["sim", "sim_flagged"])
def test_casas_simulation(shared_data, tmp_path, name):
    sets = unpack(shared_data / "imagers/ms", [name], tmp_path)
    result = image(sets, imsize=128, cell="3arcsec", weighting="natural")
    assert_simulated_sky(result.model, result.residual)


@pytest.mark.quality
@pytest.mark.parametrize("name", WSCLEAN_IMAGES)
def test_real_observations_beside_wsclean(shared_data, tmp_path, name):
    sets, options, peak, rms = WSCLEAN_IMAGES[name]
    result = image(unpack(shared_data / "observed", sets, tmp_path), **options)
    assert result.residual.mean(axis=0).std() < rms
    if sets == ["day2"]:
        assert result.model.sum(axis=(1, 2)).max() < 0.01
    elif name == "HD 142527":
        # WSClean's figure is of a shallow clean with a smaller beam; MS-MFS goes as deep as we do.
        deep = image(tmp_path / f"{sets[0]}.ms", deconvolver="msmfs", **options)
        assert result.image.mean(axis=0).max() == pytest.approx(
            deep.image.mean(axis=0).max(), rel=0.15
        )
    else:
        assert result.image.mean(axis=0).max() == pytest.approx(peak, rel=0.15)
