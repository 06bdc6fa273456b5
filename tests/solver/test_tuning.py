"""Derivatives, risk estimates and the choice of weights."""

import numpy as np
import pytest

from muffin_task import Settings, deconvolve
from muffin_task.solver.data_terms.choice import DataTerms
from muffin_task.solver.data_terms.patch import Patch
from muffin_task.solver.iteration.primal_dual import Steps
from muffin_task.solver.iteration.step_sizes import AdaptiveSteps
from muffin_task.solver.priors.regularisation import Regularisation
from muffin_task.solver.tuning import richest_part
from muffin_task.solver.tuning.probe import draw_probe
from muffin_task.solver.tuning.self_tuning import RiskEstimator
from tests.simulated import convolve, distance, galaxy, observe, snr
from tests.solver.observations import observation_of

WEIGHTS = ("mu", "gamma")


def formulate(data, white, periodic, **options):
    observation = observation_of(data.dirty, data.psf, periodic)
    everywhere, sky = np.ones(observation.shape, bool), data.sky / observation.flux_unit
    patch = Patch(
        DataTerms.of(observation, None),
        everywhere[None],
        everywhere,
        1.0 * everywhere,
        sky,
        0 * sky,
        None,
    )
    noise = data.noise / observation.dirty_units
    return patch, Regularisation(
        Settings(bases="db1,db3", **options), observation, sky, white, noise
    )


@pytest.mark.parametrize("reweighting", ["none", "paper", "local"])
@pytest.mark.parametrize(
    ("solver", "periodic", "count", "tolerance"),
    # The fast solver's linear steps are solved roughly, so there the limits are compared.
    [("paper", True, 40, 1e-4), ("paper", False, 40, 1e-4), ("fast", True, 40, 1e-4),
     pytest.param("fast", False, 1500, 0.05, marks=pytest.mark.quality)],
)  # fmt: skip
def test_derivatives_match_finite_differences(solver, periodic, count, tolerance, reweighting):
    sky = galaxy(3, (32, 32))
    sky[:, 5, 25] = 3
    data = observe(sky, 0.1, white=periodic, periodic=periodic)
    patch, regularisation = formulate(data, periodic, periodic, reweighting=reweighting)
    problem = regularisation.start_run(patch, regularisation.typical).problem
    tau = 0.01 if periodic else 0.1
    steps = Steps(tau, 1 / (6 * tau), 1 / (3 * tau), 1 / (3 * tau), relaxation=1.5)
    if solver == "paper":
        steps = regularisation.paper_steps(problem).next(problem, last=False)

    def iterate(weights, derivatives=()):
        run = regularisation.start_run(patch, weights)
        run.differentiate(derivatives)
        for _ in range(count):
            run.step(steps)
        return run.models

    derivatives, change = (
        iterate(regularisation.typical, WEIGHTS)[1:],
        1e-8 if count < 100 else 1e-4,
    )
    for name, derivative in zip(WEIGHTS, derivatives, strict=True):
        above, below = (
            iterate({**regularisation.typical, name: regularisation.typical[name] * np.exp(step)})[
                0
            ]
            for step in (change, -change)
        )
        assert distance(derivative, (above - below) / (2 * change)) < tolerance


def estimated_and_true_risk(data, white, seed, factor=1.0, derivatives=()):
    patch, regularisation = formulate(data, white, periodic=white, reweighting="none")
    weights = {name: factor * value for name, value in regularisation.typical.items()}
    run, steps = regularisation.start_run(patch, weights), AdaptiveSteps()
    run.differentiate(derivatives)
    estimator = RiskEstimator(run, patch, regularisation.noise, white, seed)
    for count in range(120):
        step = steps.next(run.problem, last=count % 20 == 19)
        run.step(step)
        estimator.twin.step(step)
        steps.observe(run, last=count % 20 == 19)
        if count % 20 == 19:
            run.mark()
    error = run.model * regularisation.units.flux - data.sky
    blurred = convolve(error, data.psf, periodic=white)
    true = np.sum(blurred * (blurred if white else error))
    risk = estimator.estimate()
    gradient = np.sum(risk.misfit - risk.relief) * regularisation.units.cost
    return risk.value * regularisation.units.cost, true, gradient


@pytest.mark.quality
@pytest.mark.parametrize("white", [True, False])
def test_mean_risk_estimate_is_within_a_tenth_of_the_true_risk(white):
    sky, estimates, truths = galaxy(4, (96, 96)), [], []
    for seed in range(48):  # the mean then scatters by about 3%
        data = observe(sky, 0.1, white=white, periodic=white, robust=None, seed=seed)
        estimate, true, _ = estimated_and_true_risk(data, white, seed)
        # Take out terms that no model affects: of mean zero, or the constant that is left out.
        clean = convolve(sky, data.psf, periodic=white)
        if white:
            estimate -= np.sum((data.dirty - clean) ** 2) - sky.size * data.noise**2
        else:
            estimate += np.sum(sky * (2 * data.dirty - clean))
        estimates.append(estimate)
        truths.append(true)
    assert np.mean(estimates) == pytest.approx(np.mean(truths), rel=0.1)


@pytest.mark.parametrize("white", [True, False])
def test_risk_gradient_matches_the_slope_of_the_risk_estimate(white):
    data = observe(galaxy(4, (48, 48)), 0.2, white=white, periodic=white)
    gradient = estimated_and_true_risk(data, white, 0, 4, WEIGHTS)[2]
    above, below = (
        estimated_and_true_risk(data, white, 0, 4 * np.exp(s))[0] for s in (0.05, -0.05)
    )
    assert gradient == pytest.approx((above - below) / 0.1, rel=0.1)


@pytest.fixture(scope="module")
def data():
    return observe(galaxy(8), 0.1, white=True, periodic=True)


def solve(data, **options):
    return deconvolve(data.dirty, data.psf, boundary="periodic", threads=1, **options)


@pytest.fixture(scope="module")
def tuned(data):
    return solve(data)


@pytest.mark.quality
def test_four_starts_end_alike(data, tuned):
    for mu, gamma in [(10, 10), (10, 0.1), (0.1, 10), (0.1, 0.1)]:
        result = solve(data, start_mu=mu * tuned.mu, start_gamma=gamma * tuned.gamma)
        assert result.history[0]["mu"] == pytest.approx(mu * tuned.mu)
        assert snr(result.model, data.sky) == pytest.approx(snr(tuned.model, data.sky), abs=0.25)


def test_the_probe_is_not_a_simulations_noise_of_the_same_seed(data):
    observation = observation_of(
        data.dirty,
        data.psf,
    )
    probe = draw_probe(observation, band=0, white=True, seed=0)
    assert abs(np.mean(probe * np.random.default_rng(0).normal(size=probe.shape))) < 0.1


def test_the_seed_decides_and_the_truth_only_watches(data, tuned):
    watched = solve(data, truth=data.sky)
    np.testing.assert_array_equal(watched.model, tuned.model)
    assert solve(data, seed=1).mu != tuned.mu
    last, error = watched.history[-1], convolve(watched.model - data.sky, data.psf, periodic=True)
    assert last["snr"] == pytest.approx(snr(watched.model, data.sky), abs=1e-3)
    assert last["wmse"] == pytest.approx(np.mean(error**2), rel=1e-3)
    assert tuned.history[-1]["snr"] is None


def test_tuned_weights_give_the_same_result_when_fixed(data, tuned):
    fixed = solve(data, mu=tuned.mu, gamma=tuned.gamma, reweighting=tuned.reweighting)
    assert {record["stage"] for record in fixed.history} == {"solving"}
    assert distance(fixed.model, tuned.model) < 1e-5


@pytest.mark.parametrize(("fixed", "free", "value"), [("mu", "gamma", 0.01), ("gamma", "mu", 0.5)])
def test_one_weight_is_tuned_while_the_other_is_fixed(data, fixed, free, value):
    result = solve(data, **{fixed: value, f"start_{free}": 50.0})
    assert getattr(result, fixed) == value
    assert [record[fixed] for record in result.history] == pytest.approx(
        [value] * len(result.history)
    )
    assert getattr(result, free) < 5
    updates = [record for record in result.history if record["risk"] is not None]
    assert updates[0][f"risk_gradient_{free}"] > 0
    assert updates[0][f"risk_gradient_{fixed}"] is None
    assert updates[-1]["risk"] < updates[0]["risk"]


@pytest.mark.parametrize("solver", ["fast", "paper"])
def test_paper_tuning_takes_plain_gradient_steps(data, solver):
    result = solve(
        data, solver=solver, tuning="paper", tuning_steps=(1e-6, 1e-3), reweighting="none",
        start_mu=0.05, start_gamma=2, niter=120, tol=0,
    )  # fmt: skip
    pairs = zip(result.history, result.history[1:], strict=False)
    updates = [(before, after) for before, after in pairs if before["risk"] is not None]
    assert [before["iteration"] for before, _ in updates][:3] == [20, 30, 40]
    for before, after in updates:
        assert after["mu"] == pytest.approx(before["mu"] - 1e-6 * before["risk_gradient_mu"])
        assert after["gamma"] == pytest.approx(
            before["gamma"] - 1e-3 * before["risk_gradient_gamma"]
        )
    assert result.mu < 0.05


@pytest.mark.quality
def test_paper_solver_tunes_itself_too(data, tuned):
    result = solve(data, solver="paper", start_mu=10 * tuned.mu, start_gamma=10 * tuned.gamma)
    assert 1 / 3 < result.mu / tuned.mu < 3
    assert 1 / 3 < result.gamma / tuned.gamma < 3


@pytest.mark.quality
def test_a_large_cube_is_tuned_on_its_richest_part(monkeypatch):
    sky = np.zeros((4, 160, 128))
    sky[:, 90:154, 60:124] = galaxy()
    data = observe(sky, 0.05)
    whole = deconvolve(data.dirty, data.psf)
    monkeypatch.setattr(richest_part, "_TUNING_VOXELS", 1)
    part = deconvolve(data.dirty, data.psf, start_mu=8 * whole.mu)
    assert richest_part.tuning_shape(4, (160, 128)) == (96, 96)
    assert part.history[19]["flux"] == pytest.approx(sky.sum() / 4, rel=0.05)
    assert snr(part.model, sky) == pytest.approx(snr(whole.model, sky), abs=0.5)
