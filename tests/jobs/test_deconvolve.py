"""The library as a user calls it."""

import logging
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from muffin_task import DivergenceError, InputError, MuffinError, Settings, deconvolve
from muffin_task.solver.data_terms.choice import DataTerms
from tests.simulated import blob, convolve, distance, galaxy, observe, points, snr

UNTUNED = {"tuning": "none", "threads": 1}

TUNED_ALIKE = 3e-3  # tuning turns a change in the last digit into some parts in 1,000


@pytest.fixture(scope="module")
def data():
    return observe(galaxy(), 0.02)


@pytest.fixture(scope="module")
def result(data):
    return deconvolve(data.dirty, data.psf, threads=1)


def test_defaults_recover_the_sky(data, result):
    assert result.stop_reason == "converged"
    assert snr(result.model, data.sky) > 20
    assert result.model.sum() == pytest.approx(data.sky.sum(), rel=0.01)
    assert result.model.min() == 0
    assert result.model.dtype == np.float32
    assert not result.model[~result.support].any()


def test_residual_is_dirty_minus_convolved_model(data, result):
    expected = data.dirty - convolve(result.model, data.psf)
    np.testing.assert_allclose(result.residual, expected, atol=1e-5 * data.dirty.max())
    assert result.history[-1]["residual_rms"] == pytest.approx(np.sqrt(np.mean(expected**2)), 1e-3)


def test_result_does_not_depend_on_threads_and_leaves_its_input_alone(data, result):
    dirty, psf = data.dirty.copy(), data.psf.copy()
    dirty.flags.writeable = psf.flags.writeable = False
    np.testing.assert_array_equal(deconvolve(dirty, psf, threads=3).model, result.model)


@pytest.mark.parametrize("scale", [1e-6, 1e6, 1e-30])
def test_scaling_the_input_scales_the_model(data, result, scale):
    scaled = deconvolve(scale * data.dirty, data.psf, threads=1)
    assert distance(scaled.model.astype(float) / scale, result.model) < TUNED_ALIKE
    assert scaled.mu / scale == pytest.approx(result.mu, rel=0.02)


def test_psf_peak_need_not_be_one(data, result):
    peaks = np.array([250.0, 3, 0.01, 40])[:, None, None]
    scaled = deconvolve(peaks * data.dirty, peaks * data.psf, threads=1)
    assert distance(scaled.model, result.model) < TUNED_ALIKE
    np.testing.assert_allclose(scaled.noise, peaks.ravel() * result.noise, rtol=0.01)


def test_tol_zero_runs_all_iterations_with_the_given_weights(data):
    stages = []
    result = deconvolve(
        data.dirty, data.psf, mu=0.001, gamma=0.03, niter=137, tol=0, threads=1,
        progress=lambda stage, count: stages.append((stage, count)),
    )  # fmt: skip
    assert (result.stop_reason, result.mu, result.gamma) == ("niter", 0.001, 0.03)
    assert [record["iteration"] for record in result.history] == list(range(1, 138))
    assert (stages[0][0], stages[-1]) == ("survey", ("solving", 137))


def test_running_out_of_iterations_is_a_warning(data, caplog):
    assert deconvolve(data.dirty, data.psf, niter=3).stop_reason == "niter"
    assert "not converged after 3 iterations" in caplog.text


def test_a_converged_start_stays_put(data):
    options = {"mu": 0.001, "gamma": 0.03, "threads": 1}
    first = deconvolve(data.dirty, data.psf, tol=3e-4, **options).model
    start = first.copy()
    warm = deconvolve(data.dirty, data.psf, start_model=start, niter=5, **options).model
    cold = deconvolve(data.dirty, data.psf, start_model=0 * start, niter=5, **options).model
    assert distance(warm, first) < 0.5 * distance(cold, first)
    np.testing.assert_array_equal(start, first)


@pytest.mark.parametrize("bases", ["iuwt", "db1,db2,dirac"])
@pytest.mark.parametrize("reweighting", ["none", "paper", "local"])
def test_other_priors_work_with_their_default_weights(data, bases, reweighting):
    result = deconvolve(data.dirty, data.psf, bases=bases, reweighting=reweighting, **UNTUNED)
    assert snr(result.model, data.sky, 1.5) > 25


@pytest.mark.parametrize("white", [False, True])
@pytest.mark.parametrize("robust", [None, -1])
def test_kind_and_level_of_noise_are_found(white, robust):
    data = observe(galaxy(3, (96, 96)), 0.05, white=white, robust=robust)
    result = deconvolve(data.dirty, data.psf, niter=1, **UNTUNED)
    assert result.noise_model == ("white" if white else "interferometer")
    np.testing.assert_allclose(result.noise, data.noise, rtol=0.05 if white else 0.3)


@pytest.mark.quality
def test_a_noisy_band_is_weighted_down():
    sky = galaxy(6)
    clean, psf, *_ = observe(sky, 0)
    levels = np.array([0.02, 0.02, 0.6, 0.02, 0.04, 0.02])
    dirty = clean + levels[:, None, None] * observe(0 * sky, 1).dirty
    weighted = deconvolve(dirty, psf, **UNTUNED)
    np.testing.assert_allclose(weighted.noise, levels, rtol=0.25)
    np.testing.assert_allclose(
        weighted.band_weights, (np.median(weighted.noise) / weighted.noise) ** 2
    )
    unweighted = deconvolve(dirty, psf, noise=0.02, **UNTUNED)
    assert snr(weighted.model, sky) > snr(unweighted.model, sky) + 3


@pytest.mark.parametrize("white", [False, True])
@pytest.mark.parametrize("filler", [np.nan, 0.0, np.inf, "masked"])
def test_missing_pixels_stay_out_of_the_noise_and_the_fit(filler, white):
    dirty, psf, sky, noise = observe(galaxy(3), 0.02, white=white)
    border = np.broadcast_to(blob((64, 64), (32, 32), (1, 1)) < np.exp(-(27**2) / 2), sky.shape)
    if filler == "masked":
        dirty = np.ma.array(np.where(border, 99, dirty), mask=border)
    else:
        dirty = np.where(border, filler, dirty)
    result = deconvolve(dirty, psf, **UNTUNED)
    np.testing.assert_allclose(result.noise, noise, rtol=0.25)
    np.testing.assert_array_equal(np.isnan(result.residual), border)
    assert snr(result.model, sky, 1.5) > 35


@pytest.mark.parametrize("seed", range(2))
def test_scattered_missing_pixels_keep_the_flux(data, seed):
    dirty = np.where(np.random.default_rng(seed).random(data.sky.shape) < 0.02, np.nan, data.dirty)
    result = deconvolve(dirty, data.psf, threads=1)
    assert result.noise_model == "interferometer"
    assert snr(result.model, data.sky, 1.5) > 30


@pytest.mark.parametrize("band", [0, 3])
@pytest.mark.parametrize(("in_psf", "in_dirty"), [(0, 0), (np.nan, np.nan), (0, None), (None, 0)])
def test_a_flagged_band_follows_its_neighbours(band, in_psf, in_dirty, caplog):
    dirty, psf, sky, _ = observe(galaxy(6), 0.02)
    for cube, value in ((psf, in_psf), (dirty, in_dirty)):
        if value is not None:
            cube[band] = value
    result = deconvolve(dirty, psf, **UNTUNED)
    assert "flagged bands get no weight" in caplog.text
    assert result.band_weights[band] == 0
    assert np.isnan(result.residual[band]).all()
    np.testing.assert_allclose(result.model.sum(axis=(1, 2)), sky.sum(axis=(1, 2)), rtol=0.12)


def test_without_positivity_negative_sources_are_recovered():
    sky = points(count=3, decades=1) - points(count=3, decades=1, seed=1)
    dirty, psf, *_ = observe(sky, 1e-3)
    assert snr(deconvolve(dirty, psf, positivity=False, threads=1).model, sky, 1.5) > 25


def test_mask_as_array_or_file_confines_the_model(data, tmp_path):
    mask = np.zeros((64, 64))
    mask[8:58, 10:52] = 1
    fits.writeto(tmp_path / "mask.fits", mask)
    from_array = deconvolve(data.dirty, data.psf, mask=mask > 0, **UNTUNED)
    from_file = deconvolve(data.dirty, data.psf, mask=tmp_path / "mask.fits", **UNTUNED)
    np.testing.assert_array_equal(from_file.model, from_array.model)
    np.testing.assert_array_equal(from_file.support[0], mask > 0)
    assert not from_array.model[:, mask == 0].any()
    assert snr(from_array.model, data.sky) > 20


def test_support_finds_a_line_an_edge_source_and_faint_diffuse_emission():
    sky = np.zeros((8, 96, 96))
    sky[:, 48, 48], sky[:, 2, 93], sky[5, 75, 20] = 1, 0.2, 0.03
    halo = blob((96, 96), (25, 25), (6, 6))
    sky += 1.3e-4 * halo
    data = observe(sky, 2e-3)
    assert convolve(1.3e-4 * halo[None], data.psf[:1]).max() < data.noise
    result = deconvolve(data.dirty, data.psf, **UNTUNED)
    assert result.support[0][halo > 0.5].all()
    assert result.support.mean() < 0.3
    assert result.model[5, 73:78, 18:23].sum() == pytest.approx(0.03, rel=0.25)
    assert result.model[:, :5, 91:].sum() / 8 == pytest.approx(0.2, rel=0.03)


@pytest.mark.parametrize(
    ("sky", "options"),
    [
        (galaxy(4, (32, 32)), {"robust": None, "oversampling": 2.5}),
        (np.tile(blob((64, 64), (30, 34), (22, 18)), (4, 1, 1)), {"robust": -2}),
    ],
    ids=["wide beam", "wide source"],
)
def test_emission_that_fills_the_field_is_neither_missed_nor_overfitted(sky, options):
    data = observe(sky, 0.1, **options)
    result = deconvolve(data.dirty, data.psf, threads=1)
    assert result.stop_reason == "converged"
    assert result.model.sum() == pytest.approx(sky.sum(), rel=0.02)
    assert 0.5 < np.median(result.noise) / data.noise < 2


def test_a_divergent_automatic_noise_model_falls_back_to_white(data, monkeypatch, caplog):
    term = DataTerms.term

    def broken_unless_white(self, white, *arguments):
        made, values = term(self, white, *arguments)
        return made, values if white else values * np.nan

    monkeypatch.setattr(DataTerms, "term", broken_unless_white)
    assert deconvolve(data.dirty, data.psf, **UNTUNED).noise_model == "white"
    assert "starting again" in caplog.text
    with pytest.raises(DivergenceError):
        deconvolve(data.dirty, data.psf, noise_model="interferometer", **UNTUNED)


def test_sidelobes_beyond_an_image_sized_psf_are_not_taken_for_sources():
    sky = np.zeros((4, 96, 96))
    sky[:, 20, 24], sky[:, 80, 90], sky[:, 55, 40] = 1, 0.5, 0.02
    data = observe(sky, 1e-4, array="arms", robust=None, small_psf=True)
    model = deconvolve(data.dirty, data.psf, threads=1).model.mean(axis=0)
    near = ndimage.binary_dilation(sky[0] > 0, np.ones((7, 7)))
    fluxes = ndimage.sum_labels(model, ndimage.label(near)[0], [1, 2, 3])
    np.testing.assert_allclose(fluxes, [1, 0.02, 0.5], atol=0.02, rtol=0.02)
    assert model[~near].sum() < 0.05


def test_an_image_sized_psf_stays_stable_without_a_mask(caplog):
    data = observe(points(2, count=4, decades=1), 1e-3, array="arms", small_psf=True)
    result = deconvolve(data.dirty, data.psf, mask="none", **UNTUNED)
    assert result.stop_reason == "converged"
    assert result.residual.std() < 0.3 * data.dirty.std()
    assert "the mask is wider than half the PSF" in caplog.text


@pytest.mark.parametrize("white", [False, True])
def test_pure_noise_gives_a_nearly_empty_model(white):
    reasons = []
    for seed in range(5):
        data = observe(np.zeros((4, 64, 64)), 1.0, white=white, seed=seed)
        result = deconvolve(data.dirty, data.psf, threads=1)
        assert result.model.sum(axis=(1, 2)).mean() < 2 * data.noise
        reasons.append(result.stop_reason)
    assert reasons.count("no_emission") >= 3


@pytest.mark.parametrize(
    "sky", [galaxy(2), points(2, count=3, decades=1)], ids=["galaxy", "points"]
)
@pytest.mark.quality
def test_noise_free_input_converges(sky):
    dirty, psf, *_ = observe(sky, 0)
    result = deconvolve(dirty, psf, threads=1)
    assert result.stop_reason == "converged"
    assert snr(result.model, sky, 1.5) > 40


@pytest.mark.quality
def test_any_shape_and_setting_gives_a_finite_result_or_a_clear_error(caplog):
    caplog.set_level(logging.ERROR)
    rng, solved = np.random.default_rng(0), 0
    choices = {
        "solver": ["fast", "fast", "paper"],
        "boundary": ["linear", "periodic"],
        "noise_model": ["auto", "white", "interferometer"],
        "bases": ["db1", "db8,iuwt", "dirac"],
        "mask": ["auto", "none"],
        "positivity": [True, False],
        "reweighting": ["auto", "none", "paper", "local"],
        "tuning": ["auto", "paper", "none"],
        "mu": [None, None, 0, 0.01],
        "gamma": [None, None, 0, 0.1],
        "precision": ["float32", "float64"],
        "tol": [0, 0.01],
    }
    for _ in range(80):
        bands, (height, width) = rng.integers(1, 5), rng.choice([1, 2, 5, 17, 24, 33], 2)
        psf_shape = rng.choice([1, 4, 9, 40, 70], 2)
        psf = np.tile(blob(psf_shape, psf_shape // 2, rng.uniform(0.3, 3, 2)), (bands, 1, 1))
        sky = rng.random((bands, height, width)) ** 40 * rng.choice([0, 1, 1e5])
        dirty = convolve(sky, psf) + rng.choice([0, 0.01]) * rng.normal(size=sky.shape)
        dirty[rng.random(sky.shape) < rng.choice([0, 0, 0.1, 0.9])] = np.nan
        options = {name: values[rng.integers(len(values))] for name, values in choices.items()}
        try:
            result = deconvolve(dirty, psf, niter=45, threads=1, **options)
        except MuffinError as error:
            # That term is unbounded under white noise, which these cubes have.
            unbounded = options["noise_model"] == "interferometer" and "diverged" in str(error)
            assert unbounded or "every band is flagged" in str(error), options
        else:
            assert np.isfinite(result.model).all(), options
            solved += 1
    assert solved > 70


def test_memory_order_and_byte_order_do_not_matter(data):
    arrays = {"dirty": data.dirty, "psf": data.psf, "mask": data.sky > 0, "start_model": data.sky}
    awkward = {k: np.asfortranarray(v, v.dtype.newbyteorder(">")) for k, v in arrays.items()}
    expected = deconvolve(**arrays, **UNTUNED).model
    assert distance(deconvolve(**awkward, **UNTUNED).model, expected) < 1e-4


def test_an_image_is_one_band():
    data = observe(galaxy(1, (45, 62)), 0.02)
    result = deconvolve(data.dirty[0], data.psf[0], threads=1)
    assert result.model.shape == (1, 45, 62)
    assert snr(result.model, data.sky, 1.5) > 30


def test_an_off_centre_psf_is_centred_on_its_peak(data, caplog):
    result = deconvolve(data.dirty, data.psf[:, 3:, :-5], **UNTUNED)
    assert "the peak is taken as its centre" in caplog.text
    assert snr(result.model, data.sky) > 20


@pytest.mark.parametrize("at_centre", [False, True])
def test_swapped_cubes_are_refused(at_centre):
    sky = galaxy(2)
    sky[:, 32, 32] += 300 * at_centre
    dirty, psf, *_ = observe(sky, 0.02, small_psf=True)
    with pytest.raises(InputError, match="swapped"):
        deconvolve(psf, dirty)
    assert deconvolve(dirty, psf, niter=1, **UNTUNED).model.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, p: (d, p[:3], {}), "4 bands, but the PSF has 3"),
        (lambda d, p: (d[None], p, {}), r"axes \(band, y, x\)"),
        (lambda d, p: (d * 1j, p, {}), "real numbers"),
        (lambda d, p: ("dirty.fits", p, {}), "real numbers"),
        (lambda d, p: (d, 0 * p, {}), "every band is flagged"),
        (lambda d, p: (d * np.nan, p, {}), "every band is flagged"),
        (lambda d, p: (d, -p, {}), "negative peak"),
        (lambda d, p: (d, p, {"mask": np.ones((64, 63))}), "mask has shape"),
        (lambda d, p: (d, p, {"mask": np.ones((3, 64, 64))}), "mask has shape"),
        (lambda d, p: (d, p, {"mask": np.zeros((64, 64))}), "allows no pixel"),
        (lambda d, p: (d, p, {"mask": "absent.fits"}), "absent.fits"),
        (lambda d, p: (d, p, {"start_model": d[:2]}), "starting model has shape"),
        (lambda d, p: (d, p, {"noise": [1, 2]}), "noise has 2 values"),
        (lambda d, p: (d, p, {"gama": 1}), "did you mean gamma"),
        (lambda d, p: (np.broadcast_to(1.0, (4, 10**5, 10**5)), p, {}), r"needs about [\d,.]+ GB"),
    ],
)
def test_bad_input_is_named(data, change, message):
    dirty, psf, options = change(data.dirty, data.psf)
    with pytest.raises(InputError, match=message):
        deconvolve(dirty, psf, **options)


def test_keywords_override_settings(data):
    settings = Settings(mu=0.001, gamma=0.03, niter=50, tol=0)
    assert len(deconvolve(data.dirty, data.psf, settings=settings, niter=4).history) == 4


def test_importing_is_light_and_leaves_the_host_alone():
    code = (
        "import logging, os, sys; before = dict(os.environ); import muffin_task.cli; "
        "assert not {'numba', 'astropy', 'scipy'} & set(sys.modules); "
        "import muffin_task.jobs.from_files; "
        "assert dict(os.environ) == before and not logging.getLogger().handlers"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
