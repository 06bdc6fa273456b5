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
