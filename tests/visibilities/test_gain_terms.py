"""The gains' solver against slow and obvious fits."""

import numpy as np
import pytest
from scipy import optimize

from muffin_task.visibilities.selfcal import intervals
from muffin_task.visibilities.selfcal.terms import Cells, fit, fit_freely, of_baselines


def drawn(antennas, is_phase, solutions=1, size=0.2, seed=0):
    random = np.random.default_rng(seed)
    offsets = size * random.normal(size=(solutions, antennas))
    gains = np.exp(1j * offsets) if is_phase else 1 + offsets + 0j
    powers = random.uniform(1e3, 5e3, of_baselines(gains).shape)
    noise = np.sqrt(powers) * (random.normal(size=(*powers.shape, 2)) @ [1, 1j])
    return Cells(powers * of_baselines(gains) + noise, powers)


@pytest.mark.parametrize("is_phase", [True, False])
def test_the_free_fit_is_that_of_least_squares(is_phase):
    cells = drawn(7, is_phase)

    def factors(values):
        return of_baselines(np.exp(1j * values) if is_phase else 1 + values + 0j)

    def misses(values):
        left = (cells.products - cells.powers * factors(values)) / np.sqrt(cells.powers)
        return left.ravel().view(float)

    best = optimize.least_squares(misses, np.zeros(7)).x
    np.testing.assert_allclose(
        of_baselines(fit_freely(cells, is_phase))[0], factors(best), atol=1e-5
    )


@pytest.mark.parametrize(("is_phase", "antennas"), [(True, 6), (False, 14)])
def test_the_score_is_that_of_leaving_each_baseline_out(is_phase, antennas):
    cells = drawn(antennas, is_phase, solutions=100)
    unseen = np.empty_like(cells.products)
    baselines = np.arange(unseen.shape[1])
    for baseline in baselines:
        others = Cells(*(array * (baselines != baseline) for array in cells))
        unseen[:, baseline] = of_baselines(fit_freely(others, is_phase))[:, baseline]
    whole = np.sum(np.abs(cells.products) ** 2 / cells.powers)
    slow = np.sum(np.abs(cells.products - cells.powers * unseen) ** 2 / cells.powers)
    found = fit(cells, is_phase)
    assert whole - found.explained == pytest.approx(slow, rel=0.05)
    assert found.variance == pytest.approx(1, rel=0.1)


def test_gains_that_the_data_hardly_fix_are_drawn_towards_1():
    cells = drawn(8, True, solutions=50)
    is_weak = np.triu_indices(8, 1)[0] == 0
    noise = cells.products / np.sqrt(cells.powers) - np.sqrt(cells.powers) * of_baselines(
        fit_freely(cells, True)
    )
    cells.powers[:, is_weak] = 0.01
    cells.products[:, is_weak] = 0.01 + 0.1 * noise[:, is_weak]
    free, drawn_in = fit_freely(cells, True), fit(cells, True).gains
    assert np.angle(free[:, 0]).std() > 1
    assert np.angle(drawn_in[:, 0]).std() < 0.1
    assert np.angle(drawn_in[:, 1:]).std() == pytest.approx(0.19, rel=0.15)


def test_two_antennas_cannot_tell_their_gains():
    assert fit(drawn(2, True, solutions=9), True) is None


def test_intervals_start_anew_in_each_scan_and_bear_with_jitter():
    times = np.r_[0:50:10, 500:550:10].astype(float)
    spans = intervals.integrations(np.sort(np.r_[times, times + 0.005]))
    np.testing.assert_allclose(spans, np.column_stack([times, times + 0.005]))
    assert intervals.starts_of(times - 1e-4 * times, 30).tolist() == [0, 3, 5, 8]


def test_each_window_is_a_part_and_a_wide_one_several():
    narrow, wide = np.linspace(5e9, 5.1e9, 8), np.linspace(1e9, 1.3e9, 4)
    parts = intervals.parts_of_band([narrow[::-1], narrow, narrow + 0.09e9, wide])
    np.testing.assert_allclose(parts / 1e9, [[1, 1.1], [1.2, 1.3], [5, 5.1], [5.09, 5.19]])
