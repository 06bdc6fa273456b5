"""How often the true sky lies within the errors, on fields of ../shared/tools/fields.py."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import signal

from benchmarks.big_fields import image
from benchmarks.common import heading, row
from benchmarks.contests import scratch, tool

FIELDS = ("jets", "cluster", "line")
RADII = (6, 16, 40)  # of the circles that tile the image, in pixels
SEEDS = range(5)
_BRIGHT = 3  # times the noise

Scores = dict[str, list[np.ndarray]]  # misses over their errors, by kind


def circles(size: int) -> Iterator[tuple[int, int, int]]:
    for radius in RADII:
        centres = range(radius, size - radius + 1, 2 * radius)
        yield from ((x, y, radius) for y in centres for x in centres)


def through(beams: np.ndarray, diffuse: np.ndarray, points: np.ndarray, fluxes: Any) -> np.ndarray:
    """``beams`` are in pixels and degrees, ``points`` are (y, x), and ``fluxes`` (band, point)."""
    gaussian, (y, x) = tool("fields").gaussian, np.indices(diffuse.shape[1:])
    cube = np.empty(diffuse.shape)
    for band, beam in enumerate(beams):
        cube[band] = signal.fftconvolve(
            diffuse[band], gaussian(*np.mgrid[-24:25, -24:25], *beam), "same"
        )
        for place, flux in zip(points, fluxes[band], strict=True):
            cube[band] += flux * gaussian(y - place[0], x - place[1], *beam)
    return cube


def index_of(fluxes: np.ndarray, errors: np.ndarray, frequencies: np.ndarray) -> float:
    """Of the power law that fits best."""
    from scipy.optimize import curve_fit

    ratios, scale = frequencies / frequencies.mean(), fluxes.mean()
    fitted = curve_fit(lambda r, s, a: s * r**a, ratios, fluxes / scale, [1, -1], errors / scale)
    return fitted[0][1]


def score_pixels(truth: Any, noise: np.ndarray, kind: str, scores: Scores) -> np.ndarray:
    """Returns where the true sky is bright."""
    beams, found = tool("fields").restored("m")[1], Table.read("m.components.ecsv")
    beams[:, :2] /= truth["cell"]
    fluxes = np.reshape(found["flux"], (len(found), len(beams))).T
    places = np.column_stack([found["y"], found["x"]])
    model = through(beams, fits.getdata("m.diffuse.fits")[0], places, fluxes)
    sky = through(beams, truth["diffuse"], truth["points"], truth["fluxes"])
    bright = sky > _BRIGHT * noise[:, None, None]
    scores[kind].append((model - sky)[bright] / fits.getdata("m.error.fits")[0][bright])
    return bright


def score_regions(truth: Any, bright: np.ndarray, scores: Scores) -> None:
    sky, (y, x) = truth["diffuse"].astype(float), np.indices(bright.shape[1:])
    for place, fluxes in zip(truth["points"], truth["fluxes"].T, strict=True):
        sky[:, round(place[0]), round(place[1])] += fluxes
    for (east, north, radius), found in zip(
        circles(len(y)), Table.read("m.regions.ecsv"), strict=True
    ):
        inside = np.hypot(x - east, y - north) <= radius
        true, lit = sky[:, inside].sum(axis=1), bright[:, inside].any(axis=1)
        misses = ((found["flux"] - true) / found["flux_error"])[lit]
        scores["Region fluxes"].append(misses)
        scores[f"Those of radius {radius}"].append(misses)
        if lit.all() and np.all(true > _BRIGHT * found["flux_error"]):
            index = index_of(true, found["flux_error"], truth["freq"])
            scores["Region indices"].append(
                np.array([found["alpha"] - index]) / found["alpha_error"]
            )


def score_components(truth: Any, scores: Scores) -> None:
    for found in Table.read("m.components.ecsv") if len(truth["points"]) else ():
        offsets = [found["y"], found["x"]] - truth["points"][:, :2]
        if np.hypot(*offsets[nearest := np.hypot(*offsets.T).argmin()]) < 2:
            fluxes = truth["fluxes"][:, nearest]
            scores["Component fluxes"].append((found["flux"] - fluxes) / found["flux_error"])
            scores["Component positions"].append(
                offsets[nearest] / [found["y_error"], found["x_error"]]
            )


def score_index_map(truth: Any, noise: np.ndarray, scores: Scores) -> None:
    from muffin_task.analysis.spectral_index import fit_power_laws

    header = fits.getheader("m.alpha.fits")
    beam = [header[key] * 3600 / truth["cell"] for key in ("BMAJ", "BMIN")] + [header["BPA"]]
    sky = through(
        np.tile(beam, (len(noise), 1)), truth["diffuse"], truth["points"], truth["fluxes"]
    )
    true = fit_power_laws(sky, truth["freq"], noise)[0]
    misses = (fits.getdata("m.alpha.fits") - true) / fits.getdata("m.alpha.error.fits")
    scores["Index map"].append(
        misses[np.isfinite(true) & np.isfinite(fits.getdata("m.alpha.fits"))]
    )


def measure(name: str, seed: int, scores: Scores) -> float:
    """Returns the time of a run with errors over that of one without."""
    grid = tool("fields").make(name, seed)
    grid["cell"], truth = f"{grid['cell']}arcsec", dict(np.load(f"{name}.truth.npz"))
    Path(f"{name}.ms").rename("field.ms")
    shapes = (f"circle[[{x}pix,{y}pix],{r}pix]" for x, y, r in circles(grid["imsize"]))
    Path("circles.crtf").write_text("\n".join(shapes))
    alpha = ["--alpha"] * (name != "line")
    run = image(grid, "--threads=1", "--regions=circles.crtf", *alpha)
    noise = np.array(run["noise"])
    score_regions(truth, score_pixels(truth, noise, "Pixels", scores), scores)
    score_components(truth, scores)
    if alpha:
        score_index_map(truth, noise, scores)
    major, minor, angle = np.median(tool("fields").restored("m")[1], axis=0)
    half = f"--beam={major / 2}arcsec,{minor / 2}arcsec,{angle}deg"
    run = image(grid, "--threads=1", "--errors", half)
    score_pixels(truth, noise, "Pixels at half the beam", scores)
    return run["elapsed"] / (run["elapsed"] - run["timings"]["errors"])


def coverage(parts: Sequence[np.ndarray]) -> str:
    """A missing error counts as a miss."""
    if not len(sizes := np.abs(np.concatenate([[], *parts]))):
        return ""
    return f"{np.mean(sizes <= 1):.0%} / {np.mean(sizes <= 2):.0%} of {len(sizes):,}"


def main(seeds: Sequence[int] = SEEDS, names: Sequence[str] = FIELDS) -> None:
    scores: dict[str, Scores] = {name: defaultdict(list) for name in names}
    costs = defaultdict(list)
    for name, seed in ((name, seed) for name in names for seed in seeds):
        with scratch():
            costs[name].append(measure(name, seed, scores[name]))
    heading("Within 1σ / 2σ", *(f"`{name}`" for name in names))
    for kind in dict.fromkeys(kind for field in scores.values() for kind in field):
        row(kind, *(coverage(field[kind]) for field in scores.values()))
    row("Time over that without errors, at most", *(f"{max(c):.1f}" for c in costs.values()))
