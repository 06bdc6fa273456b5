"""The piece of sky that is solved for."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from muffin_task.deconvolution.norms import energy, norm
from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.tiling import Tiled
from muffin_task.sky.components import Components
from muffin_task.solver.components.fit import ComponentFit
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.detection.noise import Noise


class Elsewhere(NamedTuple):
    """Sums over the rest of the image and all bands, which the history's figures include."""

    pixels: int = 0  # valid ones
    residual: float = 0.0  # squared, in the caller's unit
    truth: float = 0.0  # squared


@dataclass(frozen=True)
class Patch:
    """The atlas of the diffuse emission, or the part of it on which the weights are tuned."""

    terms: DataTerms
    support: np.ndarray  # (1 or band, y, x)
    quiet: np.ndarray  # (y, x), true where the residual shows the noise
    unevenness: np.ndarray  # (y, x), the local noise over the band's
    estimate: np.ndarray  # from which the priors' weights come
    start: np.ndarray  # often the estimate itself; a run overwrites it
    truth: np.ndarray | None  # less the components
    truth_norm: float = 0.0  # with them
    elsewhere: Elsewhere = Elsewhere()  # noqa: RUF009

    @property
    def observation(self) -> Observation:
        return self.terms.observation


def make_patch(
    terms: DataTerms,
    fit: ComponentFit,
    components: Components,
    diffuse: Tiled,
    support: np.ndarray,
    noise: Noise,
    start: np.ndarray | None,
    truth: np.ndarray | None,
) -> Patch:
    """The ``support`` is on the atlas. ``start`` and ``truth`` are whole skies, with components."""
    tiling, estimate = diffuse.tiling, diffuse.atlas
    share = terms.observation.share
    terms, elsewhere = cut_out(terms, fit, components, diffuse)
    truth_norm = 0.0
    if truth is not None:
        drawn = fit.sky(components).plane
        truth_norm, rest = norm(share, truth), np.array([t - drawn(b) for b, t in enumerate(truth)])
        truth = tiling.gather(rest)
        beyond = max(norm(share, rest) ** 2 - norm(share, truth) ** 2, 0.0)
        elsewhere = elsewhere._replace(truth=beyond)
    if start is not None:
        # Where there is a component, the survey knows better how much of the flux is diffuse.
        covered = tiling.gather(fit.pen.stamps(components).footprint(tiling.image))
        start = np.where(covered, estimate, tiling.gather(start))
    start, quiet = estimate if start is None else start, tiling.gather(noise.quiet)
    unevenness = noise.unevenness.on(tiling)
    return Patch(terms, support, quiet, unevenness, estimate, start, truth, truth_norm, elsewhere)


def cut_out(
    terms: DataTerms,
    fit: ComponentFit,
    components: Components,
    diffuse: Tiled,
    residual: np.ndarray | None = None,
) -> tuple[DataTerms, Elsewhere]:
    """For the diffuse model's boxes, without the components. ``residual`` is what both leave."""
    observation = terms.observation
    tiling, model = diffuse.tiling, diffuse.atlas
    drawn, whole_base = fit.sky(components), terms.base
    base = whole_base and (lambda band: tiling.gather(whole_base(band) - drawn.plane(band)))
    if tiling.is_whole:
        terms = terms.with_data(observation.residual(drawn)) if len(components) else terms
        return replace(terms, base=base), Elsewhere()
    if residual is not None:
        part = terms.on_atlas(tiling, tiling.gather(residual), model)
        return replace(part, base=base), Elsewhere()
    inside, units = np.empty_like(model), observation.dirty_units

    def gather(band: int, image: np.ndarray) -> float:
        inside[band] = tiling.gather(image)
        return max(energy(image) - energy(inside[band]), 0) * units[band] ** 2

    squares = observation.share.gather(
        observation.map_residual(gather, fit.sky(components, diffuse))
    )
    part = replace(terms.on_atlas(tiling, inside, model), base=base)
    return part, Elsewhere(
        observation.valid_count - part.observation.valid_count, float(squares.sum())
    )
