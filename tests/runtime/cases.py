"""Small problems that between them take every path through the solver."""

import numpy as np

from tests.simulated import galaxy, observe, observe_sources, points

FIXED = {"mu": 0.01, "gamma": 0.2, "precision": "float64", "niter": 30, "tol": 0}


def _fixed():
    return observe(galaxy(7, (40, 36)), 0.1), FIXED


def _defaults():
    return observe(galaxy(6, (48, 48)) + 5 * points(6, (48, 48), count=4), 0.02), {}


def _small_psf_and_gaps():
    data = observe(points(7, (48, 48), count=6, diffuse=2e-2), 1e-3, array="arms", small_psf=True)
    data.psf[:2] = 0  # one rank has nothing but flagged bands
    data.dirty[4, :5] = np.nan
    data.dirty[5] += np.random.default_rng(0).normal(0, 1e-3, (48, 48))
    return data, {"niter": 80}


def _components():
    """One in diffuse emission, a close pair that is first taken for it, and a line in one band."""
    sources = [(20.4, 18.3, 1, -0.7, 0), (5.4, 33.3, 0.3, 0, 0), (6.9, 35.3, 0.2, 1, 0)]
    sky = 0.003 * galaxy(5, (40, 40))
    sky[3, 33, 6] = 0.05
    return observe_sources(sources, 3e-4, sky), {"niter": 60}


def _white():
    data = observe(galaxy(5, (32, 32)), 0.1, white=True, periodic=True)
    return data, {"boundary": "periodic", "truth": data.sky, "niter": 80}


def _paper():
    data = observe(galaxy(5, (32, 32)), 0.1, white=True, periodic=True)
    mask = np.array([np.tri(32, k=4 + band) for band in range(5)])
    options = {"solver": "paper", "tuning": "paper", "reweighting": "paper", "niter": 60}
    return data, {**options, "mask": mask, "start_model": 0.5 * data.sky, "boundary": "periodic"}


def _two_bands():
    return observe(galaxy(2, (32, 32)), 0.1), FIXED | {"noise": [0.1, 0.2]}


def _many_bands():
    """Enough for the FFT-based DCT, several blocks of pixels, and tuning on a part."""
    rng = np.random.default_rng(0)
    data = observe(galaxy(1, (48, 40)), 0.0)
    dirty = data.dirty * np.linspace(1, 2, 70)[:, None, None] + rng.normal(0, 0.3, (70, 48, 40))
    return data._replace(dirty=dirty, psf=data.psf.repeat(70, 0)), {"niter": 40, "bases": "db2"}


CASES = {
    make.__name__[1:]: make
    for make in (
        _fixed,
        _components,
        _defaults,
        _small_psf_and_gaps,
        _white,
        _paper,
        _two_bands,
        _many_bands,
    )
}


def steps_of(rank):
    """Whole numbers, of which one is too large for two bytes."""
    steps = np.rint(np.random.default_rng(rank).normal(0, 200, (50, 70)))
    steps[rank, 3] = 1e6
    return steps


def shrink_limits(set_attribute=setattr):
    """Make small cubes take the paths of large ones."""
    from muffin_task.runtime import ranks, spectra
    from muffin_task.solver.tuning import richest_part

    set_attribute(richest_part, "_TUNING_VOXELS", 1 << 15)
    set_attribute(richest_part, "_LEAST_SIDE", 32)
    set_attribute(spectra, "ROUND_VALUES", 1)
    set_attribute(spectra, "_LEAST_ROUND_PIXELS", 1)
    set_attribute(ranks, "MAX_MESSAGE_BYTES", 3000)


def assert_same(result, expected, tolerance):
    peak = np.abs(expected.model).max()
    assert peak > 0
    np.testing.assert_allclose(result.model, expected.model, rtol=0, atol=tolerance * peak)
    scale = np.nanmax(np.abs(expected.residual))
    np.testing.assert_allclose(result.residual, expected.residual, rtol=0, atol=tolerance * scale)
    np.testing.assert_array_equal(result.support, expected.support)
    for name in ("x", "y", "flux"):
        columns = result.components[name], expected.components[name]
        np.testing.assert_allclose(
            *columns, rtol=0, atol=tolerance * np.abs(columns[1]).max(initial=0)
        )
    for name in ("mu", "gamma", "noise", "band_weights"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=tolerance)
    for name in ("stop_reason", "noise_model", "survey_iterations"):
        assert getattr(result, name) == getattr(expected, name)
    numbers = [
        np.array([[v for v in record.values() if not isinstance(v, str)] for record in h], float)
        for h in (result.history, expected.history)
    ]
    np.testing.assert_allclose(*numbers, rtol=tolerance)
