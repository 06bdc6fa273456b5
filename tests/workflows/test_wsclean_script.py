"""The script, called as WSClean calls it."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

SCRIPT = Path(__file__).parents[2] / "workflows/wsclean_muffin.py"


def test_without_listed_channels():
    y, x = np.mgrid[-8:8, -8:8]
    psf = np.stack([np.exp(-(x**2 + y**2) / 3)] * 2)
    dirty = (psf + 1e-3 * np.random.default_rng(0).normal(size=psf.shape))[:, None]
    meta = SimpleNamespace(channels=[], iteration_number=0, final_threshold=0.0)
    script = runpy.run_path(str(SCRIPT))
    script["OPTIONS"].update(niter=30, threads=1)
    result = script["deconvolve"](dirty, np.zeros_like(dirty), psf, meta)
    assert result["model"].sum(axis=(1, 2, 3)) == pytest.approx(1, abs=0.05)


def test_subimages_are_judged_apart_and_a_pixel_that_two_share_counts_once():
    y, x = np.mgrid[-8:8, -8:8]
    psf = np.stack([np.exp(-(x**2 + y**2) / 3)] * 2)
    noise = 1e-3 * np.random.default_rng(0).normal(size=(2, 1, 16, 16))
    script = runpy.run_path(str(SCRIPT))

    def call(most, flux, model, threshold=0.0):
        meta = SimpleNamespace(
            channels=[], iteration_number=0, final_threshold=threshold, max_iterations=most
        )
        return script["deconvolve"](flux * psf[:, None] + noise, model, psf, meta)

    peak = call(0, 1, 0 * noise)
    assert (peak["level"], peak["model"].any()) == (pytest.approx(1, abs=0.01), False)
    assert not call(100, 0, 0 * noise)["continue"]
    bright = call(100, 1, 0 * noise)
    assert (bright["model"].sum(), bright["continue"]) == (pytest.approx(2, rel=0.05), True)

    first, second = 0 * noise, 0 * noise
    first[:, 0, 3, 15] = second[:, 0, 3, 0] = 0.5, 0.4
    second[:, 0, 9, 9] = 0.5, 0.3
    for _ in range(2):
        call(0, 0, first.copy())
        models = [call(100, 0, model.copy(), 1.0)["model"] for model in (first, second)]
        assert np.sum(models) == pytest.approx(1.7)
