"""`nucleus` under ``--lines``, beside the same line without a continuum; and their picture."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from benchmarks.common import heading, row, timed
from benchmarks.contests import scratch, tool
from muffin_task import ImageResult, image
from muffin_task.sky.moments import LineAxis

PICTURE = Path(__file__).parents[1] / "docs/line-maps.png"
SEEDS = (7, 0, 1, 2, 3)
REST = 1.420406e9
TROUGH = 24  # the channel
CLEAR = 8  # pixels around a point, that the model's score leaves out
BRIGHT = 0.25  # of the line's highest integral


def model_snr(model: np.ndarray, sky: np.ndarray, points: np.ndarray) -> float:
    y, x = np.indices(sky.shape[1:])
    is_clear = np.all([np.hypot(y - point[0], x - point[1]) > CLEAR for point in points], axis=0)
    true, miss = (ndimage.gaussian_filter(c, (0, 1, 1))[:, is_clear] for c in (sky, model - sky))
    return float(10 * np.log10(np.sum(true**2) / np.sum(miss**2)))


def velocity_error(result: ImageResult, lines: np.ndarray) -> float:
    """The median where the line is bright, against the true sky through a like beam."""
    axis = LineAxis.of(len(lines), result.frequencies, REST)
    sigma = np.sqrt(np.sum(result.psf[0] > 0.5) / (2 * np.pi * np.log(2)))
    seen = ndimage.gaussian_filter(lines, (0, sigma, sigma))
    total, centre, _ = axis.moments(np.tensordot(axis.powers, seen, 1))
    is_bright = total > BRIGHT * np.nanmax(total)
    return float(np.nanmedian(np.abs(result.moments[1] - centre)[is_bright]))


def draw(result: ImageResult) -> None:
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    axes = figure.subplot_mosaic("abc;ddd", height_ratios=(1.6, 1))
    total, centre, _ = result.moments
    centre = np.where(total > 0.1 * np.nanmax(total), centre, np.nan)
    maps = [
        ("continuum, mJy/beam", 1e3 * result.continuum_image, "magma", (-0.2, 2)),
        ("mom0, Jy/beam km/s", total, "magma", (0, None)),
        ("mom1, km/s", centre, "Spectral_r", np.nanpercentile(centre, [1, 99])),
    ]
    for key, (title, plane, palette, (low, high)) in zip("abc", maps, strict=True):
        figure.colorbar(axes[key].imshow(plane, palette, vmin=low, vmax=high, origin="lower"))
        axes[key].set(title=title, xticks=[], yticks=[])
    speeds = LineAxis.of(len(result.frequencies), result.frequencies, REST).places
    brightest = np.unravel_index(np.nanargmax(total), total.shape)
    for name, (y, x) in {"the nucleus": (62, 66), "the brightest emission": brightest}.items():
        axes["d"].step(speeds, 1e3 * result.line_image[:, y, x], where="mid", label=name)
    axes["d"].set(title="line", xlabel="km/s", ylabel="mJy/beam")
    axes["d"].legend()
    figure.savefig(PICTURE, dpi=80)


def main() -> None:
    figures = "Emission's flux", "Nucleus's continuum", "Depth", "Moment 1, km/s", "Line model, dB"
    heading("Seed", *figures, "`line`: model, dB", "`line`: diffuse flux", "Seconds")
    fields = tool("fields")
    for seed in SEEDS:
        with scratch():
            options = {"restfreq": f"{REST}Hz", "outframe": "TOPO", "lines": True, "threads": 1}
            result, seconds = timed(image, "nucleus.ms", **fields.make("nucleus", seed), **options)
            truth = dict(np.load("nucleus.truth.npz"))
            plain = image("line.ms", **fields.make("line", seed), threads=1, out="m")
            flux = fields.score("line", "m")["diffuse_flux"]
        lines, continuum = truth["lines"], result.component_continuum[0]
        row(
            seed,
            f"{(result.diffuse - result.diffuse_continuum).sum() / lines.sum():.3f}",
            f"{continuum.mean() / truth['points'][0, 2]:.3f}",
            f"{1 - result.components.flux[0, TROUGH] / continuum[TROUGH]:.3f}",
            f"{velocity_error(result, lines):.1f}",
            *(f"{model_snr(m, lines, truth['points']):.1f}" for m in (result.line, plain.model)),
            flux,
            f"{seconds:.0f}",
        )
        if seed == SEEDS[0]:
            draw(result)
