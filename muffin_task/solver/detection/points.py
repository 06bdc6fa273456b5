"""Which sources are unresolved: among the residual's peaks, and among the diffuse model's."""

from typing import Any

import numpy as np
from scipy import spatial

from muffin_task.deconvolution.norms import band_mean, energy
from muffin_task.operators.smoothing import blur
from muffin_task.operators.tiling import Tiled
from muffin_task.runtime.share import Share
from muffin_task.sky.beam import FWHM_PER_SIGMA
from muffin_task.sky.components import Components, Pen
from muffin_task.solver.components.matched_filter import NEIGHBOURHOOD, SHARPEST
from muffin_task.solver.detection.view import Image, Run, View
from muffin_task.solver.priors.reweighting import BEAM_AREA

_SIDELOBES = 0.15  # what is fainter than this part of the highest peak may be its sidelobe
# A point has the same flux on long baselines as on middling ones. This much less is a Gaussian of a
# quarter of the beam.
_RESOLVED = 0.05
_CHANCE = 3.0  # in σ
_BACKGROUND = 0.15  # of the peak; as much comes from the sidelobes of fainter sources
_CONTRAST = 0.5  # over the emission beneath; pixels can borrow from that to shift a fainter point
_CALIBRATION = 4e-3  # of a peak: a hole that even good calibration can leave beside it
_SPLIT = 0.1  # beams, to either side
_MOST_PARTS = 7  # so many points can match the moments of a source up to the fifth
_KEPT = 0.7  # of the threshold, so that a source near it does not come and go
_SAME = 0.03  # beams


def find_points(
    view: View, pen: Pen, where: np.ndarray, lowest: np.ndarray, sidelobes: float = _SIDELOBES
) -> Components:
    """Of at least the ``lowest`` flux. What is under ``sidelobes`` times the highest is left."""
    observation, share = view.observation, view.observation.share
    rim, open_sky = view.matched.rim, pen.allowed & where

    def search(mean: tuple[int, Run, np.ndarray, Image | None]) -> list[tuple[Any, ...]]:
        length, run, image, rims = mean
        allowed = open_sky if rims is None else open_sky & (rims() == 0)
        rows = _peaks(view, run, image, allowed, lowest, sidelobes).tolist()
        return [(-score, length, int(run.bands[0]), *rest) for score, *rest in rows]

    means = []
    for length, runs in enumerate(view.runs):
        sharp = view.sharp_means[length]
        rims = [None] * len(sharp) if rim is None else [image for _, image in view.means(runs, rim)]
        means += [(length, *mean, image) for mean, image in zip(sharp, rims, strict=True)]
    own = [mean for mean in means if mean[1].bands[0] in share.own]
    peaks = [peak for found in observation.team.map(search, own) for peak in found]
    peaks = sorted(peak for part in share.ranks.gather(peaks) for peak in part)
    if not peaks:
        return Components.none(share.bands)
    positions = np.array([peak[3:5] for peak in peaks])
    best = _first_of_each(positions, view.matched.beam)
    positions, stamps = positions[best], pen.stamps(positions[best], 1e-2)
    sharpen = view.matched.sharpener(SHARPEST)

    def measure(band: int) -> tuple[list[np.ndarray], float]:
        excess, images = np.empty_like(view.sharp[band]), (view.sharp[band], view.cube[band])
        sharpen(band, view.cube[band], excess)
        excess -= view.sharp[band]
        flux, total, more = (stamps.read(image)[:, 0] for image in (*images, excess))
        return [flux, more, total - flux], view.level(excess)

    measured = zip(*observation.team.map(measure, range(observation.bands)), strict=True)
    (values, scatter), is_point = map(share.gather, measured), []
    values = values.swapaxes(0, 1)
    runs_at = {(n, int(run.bands[0])): run for n, runs in enumerate(view.runs) for run in runs}
    for k, index in enumerate(best.tolist()):
        run = runs_at[peaks[index][1:3]]
        flux, excess, background = np.abs(values[:, run.bands, k] @ run.weights)
        doubt = peaks[index][-1] * run.noise(scatter)
        # A peak on diffuse emission is a knot until shown otherwise, and any other a point.
        if background > max(_CHANCE * run.noise(view.band_noise), _BACKGROUND * flux):
            is_point.append(flux > _CONTRAST * background and excess + doubt <= _RESOLVED * flux)
        else:
            is_point.append(excess <= max(_RESOLVED * flux, _CHANCE * doubt))
    return Components(positions, values[0])[np.array(is_point)]


def _peaks(
    view: View,
    run: Run,
    image: np.ndarray,
    allowed: np.ndarray,
    lowest: np.ndarray,
    sidelobes: float,
) -> np.ndarray:
    """Rows of significance, y, x, and the factor by which the noise is raised there."""
    size, limit = np.abs(image), run.limit(view.trials)
    least = max(
        limit * view.least_noise(run, image), sidelobes * size.max(where=allowed, initial=0)
    )
    y, x = np.divmod(np.flatnonzero((size > least) & allowed), size.shape[1])
    for reach in (1, int(view.matched.beam)):
        is_peak = (size[y, x] >= _highest_near(size, y, x, reach)) & (image[y, x] > lowest[y, x])
        y, x = y[is_peak], x[is_peak]
    if not len(y):
        return np.empty((0, 4))
    local = view.local_noise(run, image)
    standing = size[y, x] > limit * (noise := local.at(y, x))
    y, x, noise = y[standing], x[standing], noise[standing]
    padded, offsets = np.pad(image, 1, "reflect" if min(image.shape) > 1 else "edge"), []
    for down, right in ((1, 0), (0, 1)):
        low, middle, high = (padded[y + 1 + n * down, x + 1 + n * right] for n in (-1, 0, 1))
        bend = 2 * middle - low - high
        offsets.append(np.clip((high - low) / 2 / np.where(bend, bend, np.inf), -0.49, 0.49))
    return np.column_stack(
        [size[y, x] / noise, y + offsets[0], x + offsets[1], noise / local.lowest]
    )


def _highest_near(image: np.ndarray, y: np.ndarray, x: np.ndarray, reach: int) -> np.ndarray:
    """A maximum filter at those pixels alone."""
    lags = np.arange(-reach, reach + 1)
    columns, highest = np.clip(x[:, None] + lags, 0, image.shape[1] - 1), image[y, x]
    for rows in np.clip(y + lags[:, None], 0, image.shape[0] - 1):
        np.maximum(highest, image[rows[:, None], columns].max(axis=1), out=highest)
    return highest


def peaks_beside_holes(image: np.ndarray, view: View, pen: Pen) -> Components:
    """The mean model's peaks that the data want sharper than positive pixels can make them."""
    share = view.observation.share
    y, x = np.nonzero((image > 0) & pen.allowed)
    is_peak = image[y, x] >= _highest_near(image, y, x, 1)
    y, x = y[is_peak], x[is_peak]
    around = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1), (3, 3))[y, x]
    flux, depth = (
        around.sum(axis=(1, 2)),
        _highest_near(_holes(view, image), y, x, int(view.matched.beam)),
    )
    chosen = (_CALIBRATION * flux < depth) & (_CHANCE * depth < flux)
    y, x, around, flux = y[chosen], x[chosen], around[chosen], flux[chosen]
    offsets = np.column_stack([around.sum(axis=axis) @ [-1, 0, 1] for axis in (2, 1)])
    positions = pen.shifted(np.column_stack([y, x]).astype(float), offsets / flux[:, None])
    return Components(positions, np.tile(flux, (share.bands, 1)))


def without_knots(
    components: Components, model: Tiled, sky: np.ndarray, beam: float, share: Share
) -> Components:
    """Less those that do not stand out from the emission that has since been fitted around them."""
    is_inside = sky[components.pixels]
    if not is_inside.any():
        return components
    smooth = model.tiling.scatter(blur(band_mean(share, model.atlas), beam / FWHM_PER_SIGMA))
    beneath = BEAM_AREA * beam**2 * np.abs(smooth[components.pixels]) * is_inside
    return components[np.abs(components.fluxes.mean(axis=0)) >= _CONTRAST * beneath]


def flattened(model: Tiled, components: Components, beam: float) -> Tiled:
    """The diffuse model without what stands above its surroundings at those places."""
    inner, (tiling, atlas) = max(1.5, beam), model.on(model.tiling)
    reach, pixels = int(inner + 2), np.column_stack(components.pixels)
    is_held, ways = tiling.locate(pixels, pixels + 1)
    moved = Components(components.positions + ways, components.fluxes)[is_held]
    for (y, x), row, column in zip(moved.positions, *moved.pixels, strict=True):
        rows, columns = (slice(max(n - reach, 0), n + reach + 1) for n in (row, column))
        part = atlas[:, rows, columns]
        down, right = np.ogrid[: part.shape[1], : part.shape[2]]
        core = np.hypot(down + rows.start - y, right + columns.start - x) <= inner
        around = np.median(part[:, ~core], axis=1) if not core.all() else np.zeros(len(part))
        part[:, core] = around[:, None]
    return Tiled(tiling, atlas)


def split_resolved(
    components: Components, view: View, pen: Pen, least: np.ndarray
) -> tuple[Components, Components]:
    """Those that stay, and the halves of those that are close pairs or slightly resolved.

    A misfit counts from ``least``, which is an image.
    """
    if not len(components):
        return components, components
    run, beam = view.runs[-1][0], view.matched.beam
    image, (y, x) = np.pad(view.mean_sharp, 1, "edge"), components.pixels
    flux, tree = run.weights @ components.fluxes[run.bands], spatial.cKDTree(components.positions)
    near = tree.query_ball_point(components.positions, beam)
    noise = view.local_noise(run, view.mean_sharp).at(y, x)
    misfit = _highest_near(np.abs(view.mean_sharp), y, x, int(beam / 2))
    bends, shifts = np.zeros(len(components)), np.zeros((len(components), 2))
    for k in np.flatnonzero(
        misfit > np.maximum(run.limit(view.trials) * noise, least[y, x])
    ).tolist():
        # A wider source leaves the residual curved upwards along its length.
        around = image[y[k] : y[k] + 3, x[k] : x[k] + 3] * np.sign(flux[k])
        across = (around[0, 0] + around[2, 2] - around[0, 2] - around[2, 0]) / 4
        values, vectors = np.linalg.eigh(
            [[np.diff(around[:, 1], 2)[0], across], [across, np.diff(around[1], 2)[0]]]
        )
        bends[k], shifts[k] = values[1] * abs(flux[k]), _SPLIT * beam * vectors[:, 1]
    chosen = np.array(
        [0 < bends[k] >= bends[n].max() and len(n) < _MOST_PARTS for k, n in enumerate(near)]
    )
    places, fluxes = components.positions[chosen], components.fluxes[:, chosen] / 2
    halves = [Components(pen.shifted(places, side * shifts[chosen]), fluxes) for side in (-1, 1)]
    return components[~chosen], halves[0] + halves[1]


def _holes(view: View, model: np.ndarray) -> np.ndarray:
    """The depth of the significant ones, where positivity binds; or 0."""
    run, depth = view.runs[-1][0], -view.mean_sharp
    local, limit = view.local_noise(run, view.mean_sharp), run.limit(view.trials)
    deep = np.nonzero((depth >= limit * local.lowest) & (model == 0))
    holes = np.zeros_like(depth)
    holes[deep] = depth[deep] * (depth[deep] >= limit * local.at(*deep))
    return holes


def significant_misfit(view: View) -> float:
    """The summed squares of what stands out from the noise in the mean of the bands."""
    run, image = view.runs[-1][0], view.mean_sharp
    return energy(image[np.abs(image) > run.limit(view.trials) * run.noise(view.band_noise)])


def lowest_flux(components: Components, view: View, positive: bool) -> np.ndarray:
    """At each pixel. Even under positivity, a bright source's shape may need a small correction."""
    lowest = np.full(view.observation.shape, 0 if positive else -np.inf, np.float32)
    reach, depths = (
        int(NEIGHBOURHOOD * view.matched.beam),
        -_CALIBRATION * components.fluxes.mean(axis=0),
    )
    for y, x, depth in zip(*components.pixels, depths.tolist(), strict=True):
        near = lowest[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
        np.minimum(near, depth, out=near)
    return lowest


def worth_keeping(components: Components, view: View, positive: bool) -> Components:
    """Without those that have faded into the noise. Two at one place become one."""
    scores, lowest = np.zeros(len(components)), lowest_flux(components, view, positive)
    for run in (run for runs in view.runs for run in runs):
        flux = run.weights @ components.fluxes[run.bands]
        threshold = run.limit(view.trials) * max(run.noise(view.band_noise), view.floor(run))
        scores = np.maximum(scores, np.abs(flux) * (flux > lowest[components.pixels]) / threshold)
    local = view.local_noise(view.runs[-1][0], view.mean_sharp)
    scores *= local.lowest / local.at(*components.pixels)
    order = np.argsort(-scores, kind="stable")
    kept = components[order[scores[order] > _KEPT]]
    if not len(kept):
        return kept
    distinct = _first_of_each(kept.positions, _SAME * view.matched.beam)
    nearest = spatial.cKDTree(kept.positions[distinct]).query(kept.positions)[1]
    fluxes = np.array([np.bincount(nearest, band) for band in kept.fluxes])
    return Components(kept.positions[distinct], fluxes)


def _first_of_each(positions: np.ndarray, distance: float) -> np.ndarray:
    """The indices of those with no earlier one nearby."""
    pairs = spatial.cKDTree(positions).query_pairs(distance, output_type="ndarray")
    return np.setdiff1d(np.arange(len(positions)), pairs.max(axis=1))
