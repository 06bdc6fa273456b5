"""The cubes on which quality is judged, for both the quality tests and the benchmarks."""

import itertools
import json
import tarfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from muffin_task import deconvolve
from tests.simulated import (
    Observed,
    blob,
    distance,
    galaxy,
    observe,
    points,
    read_layout,
    relative_frequencies,
    snr,
)

SHAPE = (128, 128)
REFERENCE_NOISE = {"galaxy_paper": 0.2151, "galaxy": 0.07787, "halo": 0.003254}
WSCLEAN_3C111_FLUXES = [2.91, 2.91, 3.89, 3.89, 3.47, 3.49]


def reference(shared_data, name):
    kinds = ("dirty", "psf", "sky")
    cubes = (fits.getdata(shared_data / f"reference/{name}.{kind}.fits")[:, 0] for kind in kinds)
    return Observed(*cubes, REFERENCE_NOISE[name])


def reference_options(name):
    return {"boundary": "periodic"} if name == "galaxy_paper" else {}


def starts_and_best(data, options):
    """The SNRs when tuning starts ten times off, and the best on a grid of weights."""

    def score(**weights):
        return snr(deconvolve(data.dirty, data.psf, **options, **weights).model, data.sky)

    tuned = deconvolve(data.dirty, data.psf, **options)
    starts = [
        score(start_mu=a * tuned.mu, start_gamma=b * tuned.gamma)
        for a, b in itertools.product((0.1, 10), repeat=2)
    ]
    return starts, max(
        score(mu=a * tuned.mu, gamma=b * tuned.gamma, reweighting="local")
        for a, b in itertools.product((0.25, 0.5, 1, 2), (0.5, 1, 2, 4))
    )


def observed(shared_data, name):
    """The dirty cube and PSF of a real observation."""
    folder = shared_data / "observed" / name
    patterns = ("*-0???-dirty.fits", "*-0???-psf.fits")
    return [np.array([fits.getdata(f)[0, 0] for f in sorted(folder.glob(p))]) for p in patterns]


def line_excess(cube, band, where):
    return np.sum((cube[band] - (cube[band - 2] + cube[band + 2]) / 2)[where])


def turnover():
    frequency = relative_frequencies(12) / (1.1 + 0.25 * blob(SHAPE, (60, 50), (25, 25)))
    return galaxy(1, SHAPE, seed=3) * frequency**2.5 * -np.expm1(-(frequency**-6))


def absorption():
    sky = galaxy(16, SHAPE, seed=4)
    sky[9] *= 1 - 0.7 * blob(SHAPE, (66, 60), (8, 8))
    return sky


def rotating_disc():
    """A line cube: each pixel shines in two or three bands, at its own velocity."""
    y, x = np.indices(SHAPE) - 64.0
    radius = np.hypot(x, 1.6 * y) + 1e-9
    band = 8 + 6 * np.tanh(radius / 10) * x / radius
    return np.exp(-((radius / 24) ** 2) - (np.arange(16)[:, None, None] - band) ** 2)


def point_field(seed):
    return points(8, SHAPE, count=30, diffuse=1e-4, seed=seed)


# Sky, noise, array and further options of `observe`.
SKIES = {
    "points on diffuse, MeerKAT, Briggs 0": (lambda: point_field(11), 1e-4, "meerkat", {}),
    "points on diffuse, VLA, uniform": (lambda: point_field(12), 1e-4, "vlab", {"robust": -2}),
    "points on diffuse, VLA, natural": (lambda: point_field(13), 1e-4, "vlab", {"robust": None}),
    "points on diffuse, MeerKAT, image-sized PSF": (
        lambda: point_field(14), 1e-4, "meerkat", {"small_psf": True},
    ),
    "turnover spectra, MeerKAT, Briggs 0.5": (turnover, 0.01, "meerkat", {"robust": 0.5}),
    "absorption line, VLA, Briggs 0": (absorption, 0.01, "vlab", {}),
    "line cube, MeerKAT, image-sized PSF": (rotating_disc, 0.2, "meerkat", {"small_psf": True}),
    "galaxy, MeerKAT, natural": (lambda: galaxy(8, SHAPE, 5), 0.03, "meerkat", {"robust": None}),
    "galaxy, VLA, image-sized PSF": (
        lambda: galaxy(8, SHAPE, 6), 0.01, "vlab", {"small_psf": True},
    ),
    "galaxy, 2 bands, MeerKAT, uniform": (
        lambda: galaxy(2, SHAPE, 7), 0.01, "meerkat", {"robust": -2},
    ),
    "galaxy, 1 band, VLA, Briggs 1": (lambda: galaxy(1, SHAPE, 8), 0.01, "vlab", {"robust": 1}),
}  # fmt: skip


def own_sky(shared_data, name):
    sky, noise, array, options = SKIES[name]
    layout = read_layout(shared_data / f"layouts/{array}.itrf.txt")
    return observe(sky(), noise, array=layout, **options)


# Sky, noise, options of `observe`, and μ and γ in units of the noise.
HARD_PROBLEMS = {
    "bright points": (lambda: point_field(21), 1e-4, {"robust": -1, "white": True}, (0.1, 2)),
    "wide natural beam": (
        lambda: galaxy(8, SHAPE, 22), 0.3,
        {"robust": None, "white": True, "oversampling": 2}, (0.1, 4),
    ),
    "bright points, linear": (lambda: point_field(23), 1e-4, {"robust": 0}, (0.05, 1)),
    "wide natural beam, linear": (
        lambda: galaxy(8, SHAPE, 24), 0.05, {"robust": None, "oversampling": 2}, (0.03, 1),
    ),
    "bright points, natural beam, linear": (
        lambda: point_field(26), 1e-4, {"robust": None}, (0.05, 1),
    ),
    "bright points, wide natural beam, linear": (
        lambda: point_field(25), 1e-4, {"robust": None, "oversampling": 2}, (0.05, 1),
    ),
}  # fmt: skip


def hard_problem(name):
    sky, noise, options, (mu, gamma) = HARD_PROBLEMS[name]
    white = options.get("white", False)
    data = observe(sky(), noise, periodic=white, **options)
    return data, {"mu": mu * noise, "gamma": gamma * noise, **data_term(white)}


def data_term(white):
    if white:
        return {"boundary": "periodic", "noise_model": "white"}
    return {"noise_model": "interferometer"}


def distances_to_minimiser(data, options, counts, reference_iterations=2500):
    """After each count of iterations from zero, with no survey to lean on."""
    options = {"mask": "none", "noise": data.noise, "tol": 0, **options}
    final = deconvolve(data.dirty, data.psf, niter=reference_iterations, **options).model
    return (
        distance(deconvolve(data.dirty, data.psf, niter=n, **options).model, final) for n in counts
    )


# Sets, options, and the peak and rms of WSClean's band-averaged restored and residual images.
WSCLEAN_IMAGES = {
    "HD 142527": (
        ["hd142527_b9"],
        {"imsize": 256, "cell": "0.04arcsec", "robust": 0.5, "nchan": 3},
        0.277,
        23e-3,
    ),
    "3C391": (
        ["3C391_vla"],
        {"imsize": 384, "cell": "3arcsec", "robust": 0.5, "nchan": 1},
        0.146,
        1.6e-3,
    ),
    "day2": (
        ["day2"],
        # WSClean's figure counts two antennas with no signal, which scale the image down by 22%.
        {"imsize": 128, "cell": "0.5arcsec", "weighting": "natural", "nchan": 4}
        | {"outlier_rejection": False},
        None,
        5.8e-5,
    ),
    # WSClean's figure is with those two flagged, under -auto-mask 4 -auto-threshold 1.
    "day2, live antennas": (
        ["day2"],
        {"imsize": 128, "cell": "0.5arcsec", "weighting": "natural", "nchan": 4},
        None,
        7.5e-5,
    ),
}


def unpack(source, names, folder):
    for name in names:
        with tarfile.open(source / f"{name}.ms.tar.gz") as archive:
            archive.extractall(folder)
    return [folder / f"{name}.ms" for name in names]


def assert_simulated_sky(model, residual):
    """Of CASA's simulation: fluxes within 3%, indices within 0.1, and the noise within 15%."""
    truth = json.loads((Path(__file__).parent / "data/truth.json").read_text())
    frequencies, (y, x) = (
        np.array(truth["freq_hz"]) / truth["ref_freq_hz"],
        np.indices(model.shape[1:]),
    )
    for source in truth["sources"]:
        near = np.hypot(x - source["x"], y - source["y"]) < (
            5 if source["shape"] == "point" else 20
        )
        flux = model[:, near].sum(axis=1)
        np.testing.assert_allclose(
            flux, source["flux_jy"] * frequencies ** source["alpha"], rtol=0.03
        )
        assert abs(np.polyfit(np.log(frequencies), np.log(flux), 1)[0] - source["alpha"]) < 0.1
    levels = residual.std(axis=(1, 2)) / truth["expected_image_noise_jy_per_beam"]
    assert np.count_nonzero(levels > 0) >= 7
    np.testing.assert_allclose(levels[levels > 0], 1, atol=0.15)
