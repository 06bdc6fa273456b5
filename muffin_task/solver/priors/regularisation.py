"""The priors' weights and units, and from them the problem that is solved."""

from dataclasses import dataclass

import numpy as np

from muffin_task.deconvolution.norms import spectrum_norms
from muffin_task.deconvolution.observation import Observation
from muffin_task.operators.dictionary import Dictionary
from muffin_task.options.settings import DAUBECHIES, Settings
from muffin_task.runtime.records import Banded
from muffin_task.solver.components.joint import JointSky
from muffin_task.solver.data_terms.patch import Patch
from muffin_task.solver.iteration.primal_dual import Iteration
from muffin_task.solver.iteration.problem import Prior, Problem
from muffin_task.solver.iteration.step_sizes import PaperSteps
from muffin_task.solver.iteration.stopping import Units
from muffin_task.solver.priors.reweighting import (
    few_bands_factor,
    lit_bands,
    local_prior,
    paper_alpha,
    paper_beta,
)
from muffin_task.solver.priors.scales import band_weights, noise_scales

# Typical μ for eight bases, and γ, in units of the gradient's noise.
_PLAIN_WEIGHTS = (0.03, 1.0)
_LOCAL_WEIGHTS = (0.05, 2.0)
_KNEE = 5.0  # local weights are halved at this many times the noise
_BROAD_LINE = 0.25  # of the bands
_PAPER_SIGMA = 10.0

Weights = dict[str, float]  # μ and γ, under the names that `Prior` gives them


@dataclass(frozen=True)
class Balance:
    """What follows from the first estimate, which later stages overwrite."""

    beta: Banded
    typical: Weights


class Regularisation:
    def __init__(
        self,
        settings: Settings,
        observation: Observation,
        estimate: np.ndarray,
        white: bool,
        noise: np.ndarray,
        balance: Balance | None = None,
    ) -> None:
        """The ``estimate`` is used only if there is no ``balance`` yet."""
        self._share = share = observation.share
        self.white, self.noise = white, noise
        self.band_weights = band_weights(noise, observation)
        self.scales = noise_scales(observation, white, self.band_weights, noise)
        self._settings, self._reweighting = settings, settings.applied_reweighting
        self._epsilon = self.scales.flux * share.bands**0.5
        self.balance = balance or self._balance(observation, estimate)
        self.typical = self.balance.typical
        peak = share.median(observation.psf.peaks[observation.live])
        cost = observation.flux_unit**2 * (peak**2 if white else peak)
        # The paper's α and β are inverse fluxes.
        weight = cost if self._reweighting == "paper" else cost / observation.flux_unit
        self.units = Units(observation.flux_unit, cost, weight)

    def _balance(self, observation: Observation, estimate: np.ndarray) -> Balance:
        share = self._share
        beta = observation.live.astype(float)  # a flagged band only follows the others
        mu, gamma = _LOCAL_WEIGHTS if self._reweighting == "local" else _PLAIN_WEIGHTS
        bases = len(self._settings.bases)
        mu *= few_bands_factor(len(observation.all_live)) * len(DAUBECHIES) / bases
        if self._reweighting == "paper":
            beta *= paper_beta(estimate, self._dictionary(observation), self._epsilon)
            # Make up for α and β where the flux is.
            norms = spectrum_norms(share, estimate).astype(float)
            mu /= share.median(beta[observation.live])
            gamma *= self._epsilon + float(np.sum(norms**2) / max(norms.sum(), self._epsilon))
        if self._settings.lines:
            # A narrower line has that many more cosines.
            gamma *= min(lit_bands(share, estimate) / (_BROAD_LINE * share.bands), 1) ** 0.5
        gradient = self.scales.gradient
        return Balance(beta, {"mu": mu * gradient, "gamma": gamma * gradient})

    def starting_weights(self) -> Weights:
        settings = self._settings
        given = {
            "mu": settings.start_mu or settings.mu,
            "gamma": settings.start_gamma or settings.gamma,
        }
        return {
            name: self.typical[name] if value is None else value / self.units.weight
            for name, value in given.items()
        }

    def start_run(self, patch: Patch, weights: Weights, joint: JointSky | None = None) -> Iteration:
        """Without ``joint`` the components stay as they are."""
        dictionary = self._dictionary(patch.observation)
        prior = self.prior(patch, dictionary, weights)
        term, data = patch.terms.term(self.white, (joint or patch).support, patch.estimate)
        positive = self._settings.positivity
        problem = Problem(
            term,
            self.band_weights,
            prior,
            dictionary,
            patch.support,
            positive,
            self._share,
            joint.embedded if joint else None,
            patch.observation.flattening,
        )
        return Iteration(problem, data, patch.start, patch.observation.team)

    def step_for(self, weights: Weights, step: float | None) -> float | None:
        """From the primal step that suited the typical weights. These may be far heavier."""
        used = [name for name in weights if weights[name]]
        heavier = max((weights[name] / self.typical[name] for name in used), default=1.0)
        return step and step / max(heavier, 1.0)

    def paper_steps(self, problem: Problem) -> PaperSteps:
        settings, units = self._settings, self.units
        sigma = settings.sigma
        if sigma is None and settings.mu is not None and settings.gamma is not None:
            sigma = _PAPER_SIGMA
        tau = settings.tau and settings.tau * units.cost / units.flux**2
        return PaperSteps(problem, sigma and sigma * units.cost, tau)

    def _dictionary(self, observation: Observation) -> Dictionary:
        return Dictionary(self._settings.bases, observation.shape, observation.dtype)

    def prior(self, patch: Patch, dictionary: Dictionary, weights: Weights) -> Prior:
        estimate = patch.estimate
        prior = Prior(weights["mu"], weights["gamma"], self.balance.beta)
        if self._reweighting == "paper":
            prior.alpha = paper_alpha(self._share, estimate, self._epsilon)
        elif self._reweighting == "local":
            prior = local_prior(
                prior, estimate, dictionary, patch.observation, self.scales, _KNEE, patch.unevenness
            )
        return prior
