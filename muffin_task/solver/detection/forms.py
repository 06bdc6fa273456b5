"""What each source is: a point, a Gaussian, or two components.

Each form is fitted to it, and pays for its freedom in χ². The noise is the scatter around the
source, so the texture of any emission there counts as noise. The cheapest form wins.
"""

from dataclasses import replace

import numpy as np

from muffin_task.sky.components import Components, principal_axes
from muffin_task.solver.components.surroundings import body
from muffin_task.solver.detection.compactness import is_compact
from muffin_task.solver.detection.trial import CHANCE, Forms, Trial

_LOYALTY = 0.3  # of the price of a shape, so that a source near the limit does not come and go

Start = tuple[Components, np.ndarray]  # parts, and each one's source


def best_forms(trial: Trial) -> Forms:
    sources = trial.sources
    each = np.arange(len(sources))
    points = trial.fitted(replace(sources, shapes=0 * sources.shapes), each)
    start = points.parts.replaced(sources.is_gaussian, sources[sources.is_gaussian])
    gaussians = trial.fitted(start, each, is_shaped=True)
    loyalty = trial.is_held * np.where(sources.is_gaussian, -_LOYALTY, _LOYALTY)
    best = points.or_else(gaussians._replace(prices=(1 + loyalty) * trial.price(3, gaussians)))
    left = trial.surroundings(best)
    texture = trial.view.excess_noise(*sources.pixels)
    is_poor = left.misfit > np.maximum(trial.limit * texture, np.abs(left.ground))
    of_a_point = len(trial.view.observation.all_live) + 2
    for (parts, owners), is_shaped, parameters in (
        (_halves(gaussians.parts, is_poor), False, of_a_point),
        (_with_neighbour(trial, points, is_poor), False, of_a_point),
        (_by_channels(trial, points.parts), False, 2),
        (_by_channels(trial, gaussians.parts), True, 8),
    ):
        pairs = trial.fitted(parts, owners, is_shaped)
        pairs = pairs._replace(prices=trial.price(parameters, best))
        best = best.or_else(_viable(trial, pairs.only(pairs.beats(best))))
    return best


def is_changed(sources: Components, forms: Forms) -> np.ndarray:
    """Whether each has another form than it had."""
    return forms.is_pair | (forms.has(forms.parts.is_gaussian) != sources.is_gaussian)


def _viable(trial: Trial, pairs: Forms) -> Forms:
    """Those that have their source's sign in both parts, and are compact."""
    totals = trial.sources.fluxes.sum(axis=0)[pairs.owners]
    pairs = pairs.only(~pairs.has(pairs.parts.fluxes.sum(axis=0) * totals <= 0))
    return pairs.only(is_compact(trial, pairs)) if len(pairs.parts) else pairs


def _halves(gaussians: Components, chosen: np.ndarray) -> Start:
    """Two points with the length of each."""
    owners = np.flatnonzero(chosen & gaussians.is_gaussian)
    parts = gaussians[owners]
    variances, directions = principal_axes(parts.shapes)
    ways = directions[..., 1] * np.sqrt(variances[:, 1:])
    points = replace(parts, shapes=0 * parts.shapes).scaled(0.5)
    first = replace(points, positions=parts.positions - ways)
    second = replace(points, positions=parts.positions + ways)
    return first + second, np.tile(owners, 2)


def _with_neighbour(trial: Trial, points: Forms, chosen: np.ndarray) -> Start:
    """Each point, and another where it leaves the most."""
    owners = np.flatnonzero(chosen)
    parts = points.parts[owners]
    if not len(owners):
        return parts, owners
    y, x = body(points.parts, trial.view.matched.beam, trial.view.observation.shape)
    highest = trial.left_at(points.only(chosen), (y, x))[owners].argmax(axis=1)
    steps = np.zeros((len(owners), 5))
    steps[:, :2] = np.column_stack([y[owners, highest], x[owners, highest]]) - parts.positions
    return parts + trial.fit.pen.moved(parts, steps, 0), np.tile(owners, 2)


def _by_channels(trial: Trial, sources: Components) -> Start:
    """Each bright line as two, which part where the pull on its position changes most."""
    noise = trial.view.band_noise[:, None]
    signals = np.nan_to_num(sources.fluxes / noise)
    heights = np.abs(signals) / (trial.limit * trial.scatter)
    is_line = np.any((np.abs(signals) < CHANCE) & np.isfinite(noise), axis=0)
    is_line &= (heights.max(axis=0) > CHANCE) & (np.sum(heights > 1, axis=0) > 1)
    owners = np.flatnonzero(is_line)
    lines = sources[owners]
    if not len(owners):
        return lines, owners
    stamps = trial.fit.pen.stamps(lines, terms=3)
    slopes = [stamps.read(image)[:, 1:] for image in trial.view.sharp]
    leverage = np.nan_to_num(signals[:, owners] / noise)[..., None]
    pulls = np.cumsum(leverage * trial.view.observation.share.gather(slopes), axis=0)
    weights = np.cumsum(signals[:, owners] ** 2, axis=0)
    gains = np.sum(pulls**2, axis=2) / np.maximum(weights, 1)
    gains += np.sum((pulls[-1] - pulls) ** 2, axis=2) / np.maximum(weights[-1] - weights, 1)
    is_lower = np.arange(len(signals))[:, None] <= gains[:-1].argmax(axis=0)
    lower = replace(lines, lives=lines.lives & is_lower).scaled(is_lower)
    upper = replace(lines, lives=lines.lives & ~is_lower).scaled(~is_lower)
    return lower + upper, np.tile(owners, 2)
