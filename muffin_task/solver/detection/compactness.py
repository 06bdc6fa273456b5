"""Whether a source is better as components than as diffuse emission.

Diffuse pixels can take any shape but a narrow one. So it is diffuse if its form leaves something
around it, unless it is also clearly narrower than pixels can draw.
"""

from dataclasses import replace

import numpy as np

from muffin_task.sky.beam import BEAM_AREA, FWHM_PER_SIGMA
from muffin_task.sky.components import Components
from muffin_task.solver.components.groups import chains, links_within
from muffin_task.solver.components.matched_filter import BROADEST, MatchedFilter
from muffin_task.solver.components.surroundings import body, sampled
from muffin_task.solver.detection.knots import rival_area
from muffin_task.solver.detection.trial import CHANCE, Forms, Trial

_PSF_ERROR = 0.01  # of a source's peak; the w term and the slope within a band leave as much
_CONFUSION = 0.05  # of a flux, which the texture beneath may leave in doubt
_OVERLAP = 1.2  # FWHM apart, within which two images merge


def is_compact(trial: Trial, forms: Forms) -> np.ndarray:
    is_alone = _is_alone(trial, forms.only(_has_room(trial, forms)))
    return is_alone | _is_sharp(trial, forms.only(~is_alone & _is_distinct(trial, forms)))


def is_crowded(components: Components, matched: MatchedFilter) -> np.ndarray:
    """Whether each overlaps in a chain of more than two, through wide ones. That is diffuse."""
    widths = components.widths
    links = links_within(components.positions, _OVERLAP * np.hypot(matched.beam, widths) / 2)
    labels = chains(links[widths[links].max(axis=1) >= matched.narrow], len(components))
    return np.bincount(labels)[labels] > 2


def _has_room(trial: Trial, forms: Forms) -> np.ndarray:
    """A fit that ends against a limit wants to be wider, or beyond the image's edge."""
    parts, matched = forms.parts, trial.view.matched
    widest = np.minimum(trial.fit.pen.widest(parts), BROADEST * matched.beam)
    is_cramped = parts.widths > np.maximum(0.99 * widest, matched.narrow)
    return ~forms.has(is_cramped | (trial.fit.pen.to_edge(parts) == 0))


def _is_alone(trial: Trial, forms: Forms) -> np.ndarray:
    """Whether each leaves nothing that diffuse emission could explain."""
    parts, residual = forms.parts, trial.residual
    beam = residual.matched.beam
    # The scatter around a source may be its own, if it is wide or the edge cuts it.
    is_own = forms.has(
        (parts.widths >= residual.matched.narrow) | (trial.fit.pen.to_edge(parts) < beam)
    )
    noise = np.where(is_own, residual.measured_noise, residual.excess_noise(*trial.sources.pixels))
    noise *= min(residual.plain_ratio, 1)
    fluxes = np.sum(trial.weights[:, forms.owners] * parts.fluxes, axis=0)
    slack = _PSF_ERROR * forms.total(fluxes * beam / np.hypot(beam, parts.widths))
    outshone = forms.total(fluxes * BEAM_AREA * beam**2 / rival_area(parts, beam))
    left = trial.surroundings(forms)
    is_level = np.abs(left.ground) < np.clip(outshone, noise, CHANCE * noise + slack)
    return is_level & (left.misfit < trial.limit * noise + slack) & np.isfinite(forms.costs)


def _is_distinct(trial: Trial, forms: Forms) -> np.ndarray:
    """Whether each is more than a knot: far above the texture, and a point unless pixels fail."""
    residual = trial.residual
    noise = residual.excess_noise(*trial.sources.pixels)
    texture = trial.view.excess_noise(*trial.sources.pixels) - CHANCE * noise
    fluxes = forms.total(np.sum(trial.weights[:, forms.owners] * forms.parts.fluxes, axis=0))
    pixels = body(trial.sources, residual.matched.beam, residual.observation.shape)
    left = sampled(residual.sharp, pixels, trial.weights, residual.observation.share)
    is_needed = trial.is_held | (np.abs(left).max(axis=1) > trial.limit * noise)
    return (texture < _CONFUSION * fluxes) & (is_needed | ~forms.has(forms.parts.is_gaussian))


def _is_sharp(trial: Trial, forms: Forms) -> np.ndarray:
    """Whether each is narrower than pixels can draw, and fits clearly worse if they blur it."""
    narrow = trial.view.matched.narrow
    has_no_room = trial.fit.pen.widest(forms.parts) < narrow
    forms = forms.only(~forms.has((forms.parts.widths >= narrow) | has_no_room))
    # Of a pair, the fainter part must prove it.
    brightness = np.abs(forms.parts.fluxes).sum(axis=0)
    faintest = np.full(len(forms.costs), np.inf)
    np.minimum.at(faintest, forms.owners, brightness)
    variances = (brightness == faintest[forms.owners]) * (narrow / FWHM_PER_SIGMA) ** 2
    blurred = replace(forms.parts, shapes=forms.parts.shapes + np.outer(variances, [1, 1, 0]))
    is_proven = trial.is_held & ~forms.is_pair
    price = np.where(is_proven, 0, trial.price(3, forms))
    return trial.fitted(blurred, forms.owners).costs > forms.costs + price
