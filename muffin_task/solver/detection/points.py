"""Which sources are unresolved: among the residual's peaks, and among the diffuse model's."""

import numpy as np
from scipy import ndimage, spatial

from muffin_task.deconvolution.norms import band_mean, energy
from muffin_task.sky.components import Components, Pen
from muffin_task.solver.components.matched_filter import NEIGHBOURHOOD, SHARPEST
from muffin_task.solver.detection.view import Run, View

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
    peaks, rim = [], view.matched.rim

    def search(mean: tuple[Run, list[np.ndarray]]) -> np.ndarray:
        run, (image, *rims) = mean
        allowed = pen.allowed & where & (rims[0] == 0 if rims else True)
        return _peaks(view, run, image, allowed, lowest, sidelobes)

    for length, runs in enumerate(view.runs):
        means = view.means(runs, view.sharp, *([] if rim is None else [rim]))
        own = [(run, images) for run, images in means if run.bands[0] in share.own]
        found = observation.team.map(search, own)
        peaks += [
            (-score, length, int(run.bands[0]), y, x, disturbance)
            for (run, _), rows in zip(own, found, strict=True)
            for score, y, x, disturbance in rows.tolist()
        ]
    peaks = sorted(peak for part in share.ranks.gather(peaks) for peak in part)
    if not peaks:
        return Components.none(share.bands)
    positions = np.array([peak[3:5] for peak in peaks])
    best = _first_of_each(positions, view.matched.beam)
    positions, stamps = positions[best], pen.stamps(positions[best], 1e-2)
    finest = view.matched.sharpen(view.cube, SHARPEST)
    cubes = view.sharp, np.subtract(finest, view.sharp, out=finest), view.cube - view.sharp
    values = np.array([share.gather([stamps.read(i)[:, 0] for i in cube]) for cube in cubes])
    scatter, is_point = view.levels(cubes[1]), []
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
    size, noise = np.abs(image), view.local_noise(run, image)
    standing = (size > run.limit(view.trials) * noise) & (image > lowest)
    standing &= allowed & (size > sidelobes * size.max(where=allowed, initial=0))
    if not standing.any():
        return np.empty((0, 4))
    standing &= size == ndimage.maximum_filter(size, 2 * int(view.matched.beam) + 1)
    y, x = np.nonzero(standing)
    padded, offsets = np.pad(image, 1, "reflect" if min(image.shape) > 1 else "edge"), []
    for down, right in ((1, 0), (0, 1)):
        low, middle, high = (padded[y + 1 + n * down, x + 1 + n * right] for n in (-1, 0, 1))
        bend = 2 * middle - low - high
        offsets.append(np.clip((high - low) / 2 / np.where(bend, bend, np.inf), -0.49, 0.49))
    return np.column_stack(
        [size[y, x] / noise[y, x], y + offsets[0], x + offsets[1], noise[y, x] / noise.min()]
    )


def peaks_beside_holes(model: np.ndarray, view: View, pen: Pen) -> Components:
    """The diffuse model's peaks that the data want sharper than positive pixels can make them."""
    share = view.observation.share
    image = band_mean(share, model)
    flux, depth = 9 * ndimage.uniform_filter(image, 3, mode="constant"), _holes(view, image)
    peaks = (image == ndimage.maximum_filter(image, 3)) & pen.allowed
    y, x = np.nonzero(peaks & (_CALIBRATION * flux < depth) & (_CHANCE * depth < flux))
    around = np.lib.stride_tricks.sliding_window_view(np.pad(image, 1), (3, 3))[y, x]
    offsets = np.column_stack([around.sum(axis=axis) @ [-1, 0, 1] for axis in (2, 1)])
    positions = pen.shifted(np.column_stack([y, x]).astype(float), offsets / flux[y, x, None])
    return Components(positions, np.tile(flux[y, x], (share.bands, 1)))


def flatten(model: np.ndarray, components: Components, beam: float) -> None:
    """Take what stands above its surroundings out of the diffuse model at those places."""
    inner = max(1.5, beam)
    reach = int(inner + 2)
    for (y, x), row, column in zip(components.positions, *components.pixels, strict=True):
        rows, columns = (slice(max(n - reach, 0), n + reach + 1) for n in (row, column))
        part = model[:, rows, columns]
        down, right = np.ogrid[: part.shape[1], : part.shape[2]]
        core = np.hypot(down + rows.start - y, right + columns.start - x) <= inner
        around = np.median(part[:, ~core], axis=1) if not core.all() else np.zeros(len(part))
        part[:, core] = around[:, None]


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
    noise = view.local_noise(run, view.mean_sharp)[y, x]
    misfit = ndimage.maximum_filter(np.abs(view.mean_sharp), 2 * int(beam / 2) + 1)[y, x]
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
    """The depth of the deepest significant one within a beam, where positivity binds; or 0."""
    run, depth = view.runs[-1][0], -view.mean_sharp
    depth[depth < run.limit(view.trials) * view.local_noise(run, view.mean_sharp)] = 0
    return ndimage.maximum_filter(depth * (model == 0), 2 * int(view.matched.beam) + 1)


def significant_misfit(view: View) -> float:
    """The summed squares of what stands out from the noise in the mean of the bands."""
    run, image = view.runs[-1][0], view.mean_sharp
    return energy(image[np.abs(image) > run.limit(view.trials) * run.noise(view.band_noise)])


def lowest_flux(components: Components, view: View, positive: bool) -> np.ndarray:
    """At each pixel. Even under positivity, a bright source's shape may need a small correction."""
    lowest = np.full(view.observation.shape, 0 if positive else -np.inf, np.float32)
    np.minimum.at(lowest, components.pixels, -_CALIBRATION * components.fluxes.mean(axis=0))
    return ndimage.minimum_filter(lowest, 2 * int(NEIGHBOURHOOD * view.matched.beam) + 1)


def worth_keeping(components: Components, view: View, positive: bool) -> Components:
    """Without those that have faded into the noise. Two at one place become one."""
    scores, lowest = np.zeros(len(components)), lowest_flux(components, view, positive)
    for run in (run for runs in view.runs for run in runs):
        flux = run.weights @ components.fluxes[run.bands]
        threshold = run.limit(view.trials) * max(run.noise(view.band_noise), view.least)
        scores = np.maximum(scores, np.abs(flux) * (flux > lowest[components.pixels]) / threshold)
    local = view.local_noise(view.runs[-1][0], view.mean_sharp)
    scores *= local.min() / local[components.pixels]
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
