"""MS-MFS and Radler behind the deconvolver protocol."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import signal

from muffin_task import InputError, deconvolve
from muffin_task.baselines.msmfs import blob_shape
from tests.scenarios import reference
from tests.simulated import convolve, galaxy, observe, points, relative_frequencies, snr


@pytest.fixture(params=["msmfs", "radler"])
def clean(request):
    if request.param == "radler":
        pytest.importorskip("radler")
    return lambda data, **options: deconvolve(*data[:2], deconvolver=request.param, **options)


def plain_msmfs(dirty, psf, frequencies, scales, terms, gain, count):
    """Each step from the true residual, by least squares on every blob at every pixel."""
    model, size = np.zeros_like(dirty), dirty.shape[1]
    spectra = np.vander(frequencies - frequencies.mean(), terms)
    for _ in range(count):
        residual, candidates = dirty - convolve(model, psf), []
        for shape in map(blob_shape, scales):
            reach, pad = len(shape) // 2, size // 2 - len(shape) // 2
            blob = np.pad(shape, (pad, pad - 1))
            power = np.sum(blob * convolve(np.array([blob] * len(psf)), psf), axis=(1, 2))
            seen = np.tensordot(
                spectra.T, signal.fftconvolve(residual, shape[None], "valid", (1, 2)), 1
            )
            fitted = np.tensordot(np.linalg.inv(spectra.T * power @ spectra), seen, 1)
            score = np.sum(seen * fitted, axis=0) / power.mean()
            y, x = np.unravel_index(score.argmax(), score.shape)
            step = np.zeros_like(model)
            step[:, y : y + 2 * reach + 1, x : x + 2 * reach + 1] = np.multiply.outer(
                spectra @ fitted[:, y, x], shape
            )
            candidates.append((score.max(), step))
        model += gain * max(candidates, key=lambda candidate: candidate[0])[1]
    return model


def test_msmfs_takes_the_steps_of_a_plain_implementation():
    dirty, psf, *_ = observe(galaxy(5, (32, 32)), 0.05)
    frequencies = np.array([1.0, 1.1, 1.15, 1.4, 1.5])
    result = deconvolve(
        dirty, psf, deconvolver="msmfs", frequencies=1e9 * frequencies, scales="3,7", nterms=2,
        gain=0.5, niter=12, precision="float64",
    )  # fmt: skip
    np.testing.assert_allclose(
        result.model, plain_msmfs(dirty, psf, frequencies, (3, 7), 2, 0.5, 12), atol=1e-8
    )


@pytest.mark.parametrize("options", [{}, {"small_psf": True}, {"periodic": True}])
def test_the_residual_is_the_true_one(clean, options):
    data, periodic = observe(galaxy(4, (48, 40)), 0.05, **options), "periodic" in options
    data.psf[...] *= 3
    result = clean(data, boundary="periodic" if periodic else "linear", niter=3000)
    np.testing.assert_allclose(
        result.residual, data.dirty - convolve(result.model, data.psf, periodic), atol=1e-4
    )
    assert result.residual.std() < 0.1 * data.dirty.std()
    assert result.history[-1]["flux"] == pytest.approx(result.model.sum() / 4, rel=1e-3)


def test_point_sources_keep_their_pixel_and_spectrum_across_a_flagged_band(clean):
    data = observe(points(6, (64, 64), count=3, decades=1), 1e-4)
    data.psf[2] = 0
    result = clean(data)
    assert snr(np.delete(result.model, 2, 0), np.delete(data.sky, 2, 0), 1) > 30
    assert snr(result.model[2:3], data.sky[2:3], 1) > 15
    assert np.isnan(result.residual[2]).all()


def test_masks_thresholds_and_starting_models(clean):
    data = observe(points(3, (48, 48), count=4, decades=1), 1e-3)
    mask = np.zeros((48, 48), bool)
    y, x = np.unravel_index(data.sky[0].argmax(), mask.shape)
    mask[y - 3 : y + 4, x - 3 : x + 4] = True
    masked = clean(data, mask=mask, niter=50)
    assert masked.model[:, mask].sum() == pytest.approx(data.sky[:, mask].sum(), rel=0.15)
    assert abs(masked.model[:, ~mask].sum()) < 0.01 * masked.model.sum()
    shallow = clean(data, threshold="300mJy")
    assert shallow.stop_reason == "threshold"
    assert 0.05 < np.abs(shallow.residual.mean(axis=0)).max() <= 0.31
    assert not clean(data, threshold=5).model.any()
    assert snr(clean(data, start_model=data.sky, niter=1).model, data.sky) > 40


def test_msmfs_spectra_are_polynomials_of_no_more_terms_than_bands():
    data = observe(galaxy(6, (32, 32)), 0.05)
    model = deconvolve(*data[:2], deconvolver="msmfs", nterms=2, niter=50).model
    assert np.abs(np.diff(model, 2, axis=0)).max() < 1e-5 < np.abs(np.diff(model, axis=0)).max()
    single = deconvolve(data.dirty[0], data.psf[0], deconvolver="msmfs")
    assert snr(single.model, data.sky[:1], 1.5) > 20


def test_options_of_another_deconvolver_are_refused():
    data = observe(galaxy(2, (32, 32)), 0.05)
    for options, message in [
        ({"deconvolver": "msmfs", "mu": 1}, "mu has no effect with deconvolver 'msmfs'"),
        ({"gain": 0.1}, "gain has no effect with deconvolver 'muffin'"),
        ({"deconvolver": "msmfs", "scales": [90]}, "no scale of MS-MFS fits"),
        ({"frequencies": relative_frequencies(3)}, "frequencies must be 2 numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            deconvolve(*data[:2], **options)


@pytest.mark.parametrize("name", ["galaxy", "halo"])
def test_msmfs_is_no_worse_than_rascils(shared_data, name):
    data = reference(shared_data, name)
    theirs = fits.getdata(shared_data / f"reference/{name}.rascil_mmclean.fits")[:, 0]
    ours = deconvolve(data.dirty, data.psf, deconvolver="msmfs").model
    for smoothing in (0, 1.5):
        assert snr(ours, data.sky, smoothing) > snr(theirs, data.sky, smoothing) - 0.5
