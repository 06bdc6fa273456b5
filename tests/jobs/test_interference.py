import numpy as np
import pytest

from muffin_task import Settings, deconvolve
from muffin_task.deconvolution.interference import excess_noise
from muffin_task.deconvolution.major_loop import run_major_loop
from muffin_task.deconvolution.protocol import Cycle, Task
from muffin_task.jobs.deconvolvers import make_deconvolver
from muffin_task.runtime.progress import ignore_progress
from muffin_task.runtime.share import Share
from tests.two_points import NOISE, SIZE, blurred, dirty, psf, sky

Y, X = np.indices((SIZE, SIZE))
RUIN = {
    "noise": 0.3 * np.random.default_rng(1).normal(size=X.shape),
    "stripes": 3 * np.sin(0.7 * X + 0.3 * Y),
}


def ruined(cube, kernels=None):
    kernels = psf(len(cube)) if kernels is None else kernels
    return np.flatnonzero(excess_noise(Share(len(cube)), cube, kernels) > 1).tolist()


@pytest.mark.parametrize("kind", RUIN)
@pytest.mark.parametrize(
    "options",
    [{}, {"deconvolver": "msmfs"}, {"deconvolver": "radler"}],
    ids=["muffin", "msmfs", "radler"],
)
def test_the_band_is_named_and_the_others_keep_their_flux(kind, options):
    if options.get("deconvolver") == "radler":
        pytest.importorskip("radler")
    cube = dirty()
    cube[2] += RUIN[kind]
    result = deconvolve(cube, psf(), frequencies=[1e9, 1.1e9, 1.2e9, 1.3e9], threads=1, **options)
    assert result.model.sum(axis=(1, 2))[[0, 1, 3]] == pytest.approx(1.5, rel=0.02)
    (warning,) = result.warnings
    assert "band 2 (1200 MHz)" in warning


def test_it_does_not_raise_cleans_threshold():
    cube, options = dirty(), {"deconvolver": "msmfs", "nsigma": 5, "threads": 1}
    expected = deconvolve(cube, psf(), **options).model[0].sum()
    cube[2] += RUIN["stripes"]
    assert expected > 1
    assert deconvolve(cube, psf(), **options).model[0].sum() == pytest.approx(expected, rel=0.02)


def test_major_cycles_go_on_despite_it():
    cube = dirty()
    cube[2] += RUIN["stripes"]
    settings = Settings(deconvolver="msmfs", fractional_threshold=0.3, threads=1)
    result = run_major_loop(
        Task(settings, Share(4), ignore_progress),
        Cycle(cube, psf()),
        lambda sky, _: cube - blurred(sky.pixels),
        10,
        make_deconvolver,
    )
    assert result.model.sum(axis=(1, 2))[[0, 1, 3]] == pytest.approx(1.5, rel=0.02)


@pytest.mark.parametrize(("count", "bands"), [(2, [0]), (3, [2]), (8, [0, 5]), (16, [4, 5, 6, 7])])
@pytest.mark.parametrize("kind", RUIN)
def test_any_of_the_bands(count, bands, kind):
    cube = dirty(sky(count))
    cube[bands] += RUIN[kind]
    assert ruined(cube) == bands


def test_it_is_found_beneath_bright_sidelobes_and_beside_a_flagged_band():
    cube = dirty(100 * sky(5))
    cube[1], cube[2] = np.nan, cube[2] + RUIN["noise"]
    assert ruined(cube) == [2]


@pytest.mark.parametrize(
    "levels", [[1, 1, 2.5, 1], [1, 3, 9, 27], [1] * 12 + [1.5, 3, 6, 12], [1, 1, 0.1, 1], [0] * 4]
)
@pytest.mark.parametrize("flux", [0, 1])
def test_ordinary_noise_is_not(levels, flux):
    assert ruined(dirty(flux * sky(len(levels)), NOISE * np.array(levels))) == []


@pytest.mark.parametrize("flux", [100, -100])
@pytest.mark.parametrize("width", [0.1, 3, 8])
def test_a_spectral_line_is_not(flux, width):
    model = sky()
    model[2] += flux * np.exp(-((X - 16) ** 2 + (Y - 16) ** 2) / (2 * width**2))
    assert ruined(dirty(model)) == []


def test_a_band_that_is_only_scaled_otherwise_is_not():
    scales = np.array([1, 1, 50, 1])[:, None, None]
    assert ruined(scales * dirty(0 * sky()), scales * psf()) == []


def test_absorption_is_fitted_or_warned_of():
    model = sky()
    model[2, 20, 22] = -0.5
    fitted = deconvolve(dirty(model), psf(), threads=1)
    assert fitted.model[2].sum() == pytest.approx(0.5, abs=0.02)
    (warning, *_) = deconvolve(dirty(model), psf(), components="none", threads=1).warnings
    assert "negative emission" in warning
