"""Forms fitted to sources on trial, each source alone, and what they leave around them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from muffin_task.sky.components import Components
from muffin_task.solver.components import surroundings
from muffin_task.solver.components.fit import ComponentFit, Images
from muffin_task.solver.components.groups import Groups, freedom
from muffin_task.solver.detection.view import View

CHANCE = 3.0  # σ, in a single place
_FALSE_ALARM = 0.005
_ROUGHLY = 0.5  # in χ², to which a form is fitted


class Forms(NamedTuple):
    """One or two parts for each of some sources."""

    parts: Components
    owners: np.ndarray  # each part's source
    costs: np.ndarray  # by source: χ² in units of the local noise, and infinite without parts
    prices: np.ndarray  # by source: of the freedom

    def beats(self, other: "Forms") -> np.ndarray:
        return self.costs + self.prices < other.costs + other.prices

    def or_else(self, other: "Forms") -> "Forms":
        """The cheaper for each source."""
        is_taken = other.beats(self)
        mine = self.only(~is_taken)
        theirs = other.only(is_taken)
        return Forms(
            mine.parts + theirs.parts,
            np.concatenate([mine.owners, theirs.owners]),
            np.where(is_taken, other.costs, self.costs),
            np.where(is_taken, other.prices, self.prices),
        )

    def only(self, chosen: np.ndarray) -> "Forms":
        kept = chosen[self.owners]
        costs = np.where(chosen, self.costs, np.inf)
        return Forms(self.parts[kept], self.owners[kept], costs, self.prices)

    def total(self, by_part: np.ndarray) -> np.ndarray:
        return np.bincount(self.owners, by_part, len(self.costs))

    def has(self, flags: np.ndarray) -> np.ndarray:
        """By source, whether that holds for any of its parts."""
        return self.total(flags) > 0

    def firsts(self, others: Components) -> Components:
        """Each source's first part, or else its one among the ``others``."""
        is_first = _is_first(self.owners)
        return others.replaced(self.owners[is_first], self.parts[is_first])

    @property
    def seconds(self) -> Components:
        return self.parts[~_is_first(self.owners)]

    @property
    def is_pair(self) -> np.ndarray:
        return self.has(~_is_first(self.owners))


class Surroundings(NamedTuple):
    """What forms leave, by source and in units of the bands' noise."""

    ground: np.ndarray  # around it
    misfit: np.ndarray  # the most on its body, beyond that


@dataclass(frozen=True)
class Trial:
    """Sources on an image that is without the ``held`` part of each."""

    fit: ComponentFit
    sources: Components
    held: Components
    view: View  # of that image, which may hold diffuse emission
    residual: View  # without that

    @property
    def limit(self) -> float:
        """The threshold of a search, in σ."""
        return self.view.all_bands.limit(self.view.trials)

    @property
    def is_held(self) -> np.ndarray:
        return np.any(self.held.fluxes != 0, axis=0)

    @cached_property
    def weights(self) -> np.ndarray:
        return surroundings.matched_weights(self.sources, self.view.band_noise)

    @cached_property
    def scatter(self) -> np.ndarray:
        """Of the image to which each is fitted, over the bands' noise.

        A form shows on the long baselines, so the sharp image's noise sets the least.
        """
        excess = self.view.excess_noise(*self.sources.pixels)
        plain = max(self.view.plain_ratio, self.view.matched.plain_ratio)
        return excess * np.where(self._is_clear, plain, 1)

    def price(self, parameters: int, forms: Forms) -> np.ndarray:
        """The χ² that so many more parameters would gain from noise once in 200 times.

        Fluxes that are free in every band let those of a faint source chase more noise.
        """
        gains = np.maximum(-forms.costs, 0)
        bands = len(self.view.observation.all_live)
        chasing = gains / np.maximum(gains - bands, 1)
        return special.chdtri(parameters, _FALSE_ALARM) * np.maximum(chasing, 1)

    def fitted(self, parts: Components, owners: np.ndarray, is_shaped: bool = False) -> Forms:
        """From that start, with free shapes or with those that they have."""
        count = len(self.sources)
        if not len(parts):
            return Forms(parts, owners, np.full(count, np.inf), np.zeros(count))
        noise = self.view.band_noise
        groups = Groups(
            held=self.held[owners].scaled(_is_first(owners)),
            start=self.fit.drawable(parts, noise),
            free=freedom(np.ones(len(parts), bool), np.full(len(parts), is_shaped)),
            labels=owners,
            tolerances=_ROUGHLY * self.scatter[owners] ** 2,
        )
        solved = self.fit.solve(self._images, noise, groups, self._is_clear[owners])
        costs = np.bincount(owners, solved.costs, count) / self.scatter**2
        costs[np.bincount(owners, minlength=count) == 0] = np.inf
        return Forms(solved.components, owners, costs, np.zeros(count))

    def left_at(self, forms: Forms, pixels: surroundings.Pixels) -> np.ndarray:
        """``(source, place)``: what the forms leave of the plain image."""
        view = self.view
        left = surroundings.sampled(view.cube, pixels, self.weights, view.observation.share)
        overlaps = view.matched.overlaps()
        owners = np.concatenate([forms.owners, np.flatnonzero(self.is_held)])
        change = forms.parts + self.held[self.is_held].scaled(-1)
        centres = np.column_stack(self.sources.pixels)[owners]
        lags = np.stack(pixels, axis=1)[owners] - centres[..., None]
        np.subtract.at(left, owners, overlaps.seen(change, self.weights[:, owners], centres, lags))
        return left

    def surroundings(self, forms: Forms) -> Surroundings:
        first = forms.firsts(self.sources)
        beam, shape = self.view.matched.beam, self.view.observation.shape
        body = surroundings.body(first, beam, shape)
        ring = surroundings.ring(first, beam, shape)
        pixels = np.hstack([body[0], ring[0]]), np.hstack([body[1], ring[1]])
        on_body, on_ring = np.split(self.left_at(forms, pixels), [body[0].shape[1]], axis=1)
        ground = np.median(on_ring, axis=1)
        return Surroundings(ground, np.abs(on_body - ground[:, None]).max(axis=1))

    def significance(self, forms: Forms) -> np.ndarray:
        """Of each one's mean flux in the plain image, over the threshold of a search."""
        view, parts = self.view, forms.parts
        run = view.all_bands
        groups = self.fit.groups(view.cube, view.band_noise)
        weights = groups.flux_weights(parts, np.arange(len(parts)))
        signals = np.abs(run.weights @ (parts.fluxes * np.sqrt(weights))[run.bands])
        noise = run.noise(view.band_noise) * view.plain_ratio
        return forms.total(signals) / (self.limit * noise * view.excess_noise(*self.sources.pixels))

    @property
    def _images(self) -> Images:
        return Images(self.view.cube, self.view.sharp)

    @cached_property
    def _is_clear(self) -> np.ndarray:
        return self.fit.is_clear(self.sources, self._images, self.view.band_noise)


def _is_first(owners: np.ndarray) -> np.ndarray:
    is_first = np.zeros(len(owners), bool)
    is_first[np.unique(owners, return_index=True)[1]] = True
    return is_first
