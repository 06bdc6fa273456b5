"""The last fit of the components, beside the finished diffuse cube."""

from dataclasses import replace

import numpy as np

from muffin_task.solver.components.errors import Errors, errors_of, noise_overlaps
from muffin_task.solver.components.fit import ComponentFit, Left
from muffin_task.solver.components.groups import Groups, neighbours
from muffin_task.solver.state import SolverState

_SAME_PLACE = 9.2  # the χ² of two coordinates that noise exceeds once in a hundred times


def last_fit(fit: ComponentFit, state: SolverState) -> tuple[Left, Errors]:
    """A point that the data cannot tell from a pixel's centre is put on it."""
    noise = state.flux_noise
    left = fit.fit(fit.start(state.components, state.diffuse, with_sharp=False), noise)
    held = left.components
    scatter = noise_overlaps(fit, left.images.plain, state.noise.quiet)
    errors = errors_of(fit, held, left.images.plain, noise, scatter)
    shifts = np.rint(held.positions) - held.positions
    # Blended points may move far, but only in step with each other, which this move is not.
    # Within a tight mask a component cannot move at all, and has no error.
    leeway = errors.lone_positions
    offsets = np.divide(shifts, leeway, where=leeway > 0, out=0 * shifts)
    is_snapped = np.sum(offsets**2, axis=1) <= _SAME_PLACE
    is_snapped &= ~held.is_gaussian & (not fit.is_pinned)
    shifts *= is_snapped[:, None]
    start = replace(held, positions=np.where(shifts, np.rint(held.positions), held.positions))
    free = fit.freedom(held) & ~is_snapped[:, None]
    labels = neighbours(held, fit.matched.beam)
    groups = Groups(held, start, free, labels)
    components = fit.groups(left.images.plain, noise).solve(groups).components
    if state.is_shallow:
        # The next cycle's noise is not known yet, and it builds on these pixels.
        components = replace(components, precisions=0 * components.precisions)
    errors = errors._replace(positions=np.hypot(errors.positions, shifts))
    return fit.leave(left, components), errors
