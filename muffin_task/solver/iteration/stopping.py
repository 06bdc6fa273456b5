"""The history of a run, and the checks for convergence and divergence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from muffin_task.deconvolution.norms import energy, norm
from muffin_task.deconvolution.observation import Observation
from muffin_task.deconvolution.result import Record, new_record
from muffin_task.errors import DivergenceError
from muffin_task.runtime.progress import Progress
from muffin_task.runtime.state import ByBand, Saved, State
from muffin_task.solver.data_terms.patch import Elsewhere, Patch
from muffin_task.solver.iteration.primal_dual import Iteration, Movement

_RUNAWAY = 1e3  # residual, in units of the one at the start
_SAMPLING = 7  # the residual's change is judged on every so many pixels
# The residual may change by this many times ``tol`` of its own rms, or of a part of the peak.
_RESIDUAL_SLACK = 30
_RESIDUAL_FLOOR = 1e-4
_EXACT_FIT = 1e-2  # a residual below this many times ``tol`` of the peak ends the run too


@dataclass(frozen=True)
class Units:
    """The solver's units, in the caller's."""

    flux: float
    cost: float
    weight: float  # of μ and γ


class History:
    def __init__(self, units: Units, progress: Progress, records: list[Record]) -> None:
        self.units, self._progress, self.records = units, progress, records
        self.component_flux = 0.0  # in the solver's unit, as a mean over the bands

    def add(self, stage: str, run: Iteration, movement: Movement) -> None:
        iteration = len(self.records) + 1
        if not np.isfinite(movement).all():
            raise diverged(iteration, "the model is no longer finite")
        prior, scale = run.problem.prior, max(movement.model, movement.model_change)
        self.records.append(
            new_record(
                iteration,
                stage,
                mu=prior.mu * self.units.weight,
                gamma=prior.gamma * self.units.weight,
                change=(movement.model_change / scale) ** 0.5 if scale else 0.0,
                flux=(movement.flux / run.share.bands + self.component_flux) * self.units.flux,
            )
        )
        self._progress(stage, iteration)


def diverged(iteration: int, symptom: str) -> DivergenceError:
    return DivergenceError(
        f"the iteration diverged by iteration {iteration}: {symptom}. Check that the PSF belongs "
        "to the dirty cube; noise_model 'white', with tau left unset, is stable with any PSF"
    )


class Monitor:
    """Looks at a run between epochs, and completes the last record of the history."""

    def __init__(self, patch: Patch, floor: float) -> None:
        """A model whose norm is below ``floor`` counts as being that large."""
        self._observation, self._truth, self._floor = patch.observation, patch.truth, floor
        observation = patch.observation
        self._share = observation.share
        self._unit_squares = self._share.gather(observation.dirty_units) ** 2
        squares, self._samples = self._measure(patch.start)
        self._truth_norm, self._elsewhere = patch.truth_norm, patch.elsewhere
        self._initial = max(squares.sum(), norm(self._share, observation.data) ** 2)
        self.inexactness = np.inf  # below ``tol`` when the data are fitted as if free of noise
        self.swing = 0.0  # the model's relative change in the last iteration
        self.growth = 0.0  # the residual's norm over that of the data, or of the start if larger

    def state(self) -> State:
        """The patch's data follow from its estimate, which the run overwrites."""
        return {
            "initial": self._initial,
            "samples": ByBand(self._samples),
            "data": ByBand(self._observation.data),
            "elsewhere": list(self._elsewhere),
        }

    def restore(self, saved: Saved) -> None:
        """The other figures are set by the check that follows."""
        self._initial = saved["initial"]
        self._samples = saved["samples"]
        self._observation.data[...] = saved["data"]
        self._elsewhere = Elsewhere(*saved["elsewhere"])

    @cached_property
    def _peak(self) -> float:
        return float(self._share.gather(np.abs(self._observation.data).max(axis=(1, 2))).max()) or 1

    def check(self, run: Iteration, movement: Movement, history: History) -> float:
        """How far the model has moved since its mark: the figure that ``tol`` bounds."""
        observation, record = self._observation, history.records[-1]
        model, share = run.model, self._share
        squares, samples = self._measure(run.whole_model())
        self.growth = (squares.sum() / self._initial) ** 0.5 if self._initial else 0.0
        if not self.growth < _RUNAWAY:
            raise diverged(record["iteration"], "the residual has grown far beyond the data")
        count, elsewhere = observation.valid_count, self._elsewhere
        total = squares @ self._unit_squares + elsewhere.residual
        record["residual_rms"] = float(np.sqrt(total / (count + elsewhere.pixels)))
        if self._truth is not None:
            error = self._truth - run.whole_model()
            compare_with_truth(observation, error, self._truth_norm, record, elsewhere)

        size = max(norm(share, model), self._floor)
        # A model that swings to and fro can be back where it was at the last check.
        self.swing = movement.model_change**0.5 / size
        moved = max(norm(share, model, run.marked) / size, self.swing)
        level = max(
            norm(share, samples),
            self._peak * _RESIDUAL_FLOOR * (share.bands * samples.shape[1]) ** 0.5,
        )
        # Bright sources rule the model's norm, so faint ones are watched in the residual.
        stirred = norm(share, samples, self._samples) / (_RESIDUAL_SLACK * level)
        self._samples = samples
        # Without noise the priors hardly act, and what the data do not see drifts for ever.
        self.inexactness = (squares.sum() / count) ** 0.5 / (_EXACT_FIT * self._peak)
        return min(max(moved, stirred), self.inexactness)

    def _measure(self, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def summarise(band: int, residual: np.ndarray) -> tuple[float, np.ndarray]:
            return energy(residual), residual.ravel()[::_SAMPLING].copy()

        squares, samples = zip(*self._observation.map_residual(summarise, model), strict=True)
        return self._share.gather(squares), np.array(samples)


def compare_with_truth(
    observation: Observation,
    error: np.ndarray,
    truth_norm: float,
    record: Record,
    elsewhere: Elsewhere,
) -> None:
    """The paper's SNR and WMSE."""
    share = observation.share
    with np.errstate(divide="ignore", invalid="ignore"):
        missed = np.sqrt(norm(share, error) ** 2 + elsewhere.truth)
        record["snr"] = float(20 * np.log10(np.divide(truth_norm, missed)))
    squares = observation.map_prediction(lambda _, image: energy(image), error)
    total = share.gather(squares) @ share.gather(observation.dirty_units) ** 2
    record["wmse"] = float(total / (share.bands * observation.area + elsewhere.pixels))
