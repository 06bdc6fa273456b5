"""All that comes before the counted iterations: the survey, and the refining of its estimate."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from muffin_task.result import Progress
from muffin_task.settings import Settings
from muffin_task.solver.field import Field
from muffin_task.solver.formulation import Formulation
from muffin_task.solver.givens import check_givens
from muffin_task.solver.measurement import Measurement
from muffin_task.solver.norms import norm
from muffin_task.solver.steps import AdaptiveSteps, step_for_faint_emission
from muffin_task.solver.survey import Findings, Survey

logger = logging.getLogger(__name__)

_REWEIGHTINGS, _MAX_ROUNDS, _ROUND = 3, 25, 10
_SHARP = 1e-3  # the points' change in one round, relative to the model


@dataclass(frozen=True)
class Preparation:
    formulation: Formulation
    step: float | None  # the primal step to go on with
    iterations: int
    sidelobes: float  # see `Findings`


def prepare(
    measurement: Measurement, settings: Settings, progress: Progress
) -> tuple[Field, Preparation]:
    """Find what the settings leave open."""
    observation, reweighting = measurement.observation, settings.applied_reweighting
    givens = check_givens(settings, observation)
    white = {"white": True, "interferometer": False}.get(settings.noise_model)
    plain = reweighting == "none" and not settings.tuned
    if plain and white is not None and givens.noise is not None and givens.support is not None:
        blank, everywhere = np.zeros_like(observation.data), np.ones(observation.shape, bool)
        findings = Findings(blank, givens.noise, white, givens.support, everywhere)
    else:
        findings = Survey(measurement, settings.positivity, white).run(progress)

    support = findings.support if givens.support is None else givens.support
    support = measurement.knowable(support, findings.white)
    noise = findings.noise if givens.noise is None else givens.noise
    logger.info(
        "%s noise, rms %.3g; the support covers %.1f%% of the image",
        "white" if findings.white else "interferometer",
        np.nanmedian(noise * observation.dirty_units),
        100 * support.mean(),
    )
    if givens.support is not None and measurement.is_truncated(support):
        logger.warning(
            "the mask is wider than half the PSF, so sidelobes beyond the PSF's edge may be taken "
            "for emission; use mask 'auto', or a PSF of twice the image's size"
        )

    estimate = findings.model
    if reweighting == "paper" and givens.start is not None:
        estimate[...] = givens.start  # the paper takes α and β from the starting model
    estimate *= support
    field = Field(measurement, support, findings.quiet, estimate, estimate, givens.truth)
    formulation = Formulation(settings, field, findings.white, noise)
    preparation = Preparation(formulation, findings.step, findings.iterations, findings.sidelobes)
    if reweighting == "local" and estimate.any():
        preparation = _refine(field, preparation, progress)
    if givens.start is not None:
        field = replace(field, start=givens.start)
    elif plain and settings.solver == "paper":
        field = replace(field, start=np.zeros_like(estimate))  # as the authors do
    return field, preparation


def _refine(field: Field, preparation: Preparation, progress: Progress) -> Preparation:
    """Let the field's estimate and its local weights improve each other, in place.

    It goes on while points sharpen, which the short steps that follow would be slow to do.
    """
    formulation, iterations = preparation.formulation, preparation.iterations
    run, steps = formulation.start_run(field, formulation.typical), AdaptiveSteps(preparation.step)
    spectra = run.model.reshape(len(run.model), -1)
    for count in range(1, _MAX_ROUNDS + 1):
        points = run.problem.prior.points
        before = spectra[:, points]
        steps.run_epoch(run, _ROUND)
        run.mark()
        iterations += _ROUND
        progress("survey", iterations)
        if count < _REWEIGHTINGS:
            prior = formulation.prior(field, run.problem.dictionary, formulation.typical)
            run.switch_to(replace(run.problem, prior=prior), run.data)
        elif norm(spectra[:, points], before) <= _SHARP * norm(run.model):
            break
    step = step_for_faint_emission(run, steps.primal)
    return replace(preparation, step=step, iterations=iterations)
