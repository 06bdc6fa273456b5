"""Which gains a set's data call for, and on what intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from muffin_task.visibilities.selfcal.gains import Gains, Term
from muffin_task.visibilities.selfcal.intervals import doubling, merged, starts_of
from muffin_task.visibilities.selfcal.position import find_shift, shifted
from muffin_task.visibilities.selfcal.sums import Sums
from muffin_task.visibilities.selfcal.terms import Cells, fit, fit_freely

_SIGNIFICANT = 5.0  # σ, by which a term must improve the prediction
_WILD = 4.0  # times the mean misfit, beyond which a cell's weight falls; noise does it to 2%
_REWEIGHTINGS = 2
_DOUBT = 1.2  # times the thermal variance, which is itself only measured
_RING = 1.5  # its longest baseline over its shortest
_AMPLITUDES = 0.5, 2.0  # an antenna beyond them is broken, and its noise is not to be blown up
_TERMS = ("phase", False), ("phase", True), ("amplitude", False), ("amplitude", True)


class _Choice(NamedTuple):
    starts: np.ndarray
    gains: np.ndarray  # (part or 1, slot, antenna)


class Given(NamedTuple):
    """What is known beside the sums."""

    variance: float  # the thermal one of a real part of unit weight, or NaN
    has_interval: bool  # the slots of the sums are then the intervals
    is_rough: bool  # the model lacks much: only phases count, and only if they halve the misfit


def choose_gains(all_sums: Sequence[Sums], given: Given) -> list[Gains | None]:
    """For each set, or None if it is best left alone. They share the sky, and so its place."""
    cells = [_without_wild(sums.cells) for sums in all_sums]
    waves = [sums.waves() for sums in all_sums]
    shift = find_shift(cells, waves)
    return [
        _choose_terms(sums, shifted(own, own_waves, shift), _rings(own_waves), given)
        for sums, own, own_waves in zip(all_sums, cells, waves, strict=True)
    ]


def _choose_terms(sums: Sums, cells: Cells, rings: np.ndarray, given: Given) -> Gains | None:
    """Each is fitted to what the earlier ones leave."""
    parts, slots, _ = cells.powers.shape
    is_solved = cells.by_antenna(cells.powers.reshape(parts * slots, -1)) > 0
    is_solved = is_solved.reshape(parts, slots, -1)
    lengths = [0.0] if given.has_interval else list(doubling(sums.times[:, 0]))
    gains = np.ones((1, slots, cells.antennas), complex)
    starts = np.zeros(1, int)
    terms = []
    trusted = None
    misfit = _misfit(cells, given.variance)
    for kind, is_by_part in _TERMS:
        if (is_by_part and parts == 1) or (given.is_rough and kind == "amplitude"):
            continue
        cells = _at_best_scale(cells)
        seen = cells if is_by_part else Cells(*(a.sum(axis=0, keepdims=True) for a in cells))
        unaided = seen.explained() if kind == "phase" else _explained_by_length(cells, rings)
        choice = _best_interval(seen, kind == "phase", unaided, sums.times[:, 0], lengths)
        if choice is None:
            continue
        counted = is_solved if is_by_part else np.logical_or.reduce(is_solved)[None]
        factors = choice.gains if kind == "phase" else _about_one(choice.gains, counted)
        offsets = np.angle(factors, deg=True) if kind == "phase" else factors.real - 1
        rms = float(np.sqrt(np.mean(offsets[counted] ** 2)))
        steps = np.diff(sums.times[choice.starts, 0])
        terms.append(Term(kind, is_by_part, float(np.median(steps)) if len(steps) else None, rms))
        cells = cells.corrected(factors)
        gains = gains * factors
        starts = np.union1d(starts, choice.starts)
        before, misfit = misfit, _misfit(cells, given.variance)
        if not given.is_rough or misfit < before / 2:
            trusted = _tabulated(sums, gains, is_solved, starts, terms)
    return trusted


def _misfit(cells: Cells, variance: float) -> float:
    """The power that the model leaves, beyond that of the noise."""
    has_data = cells.powers > 0
    whole = np.sum(np.abs(cells.products[has_data]) ** 2 / cells.powers[has_data])
    noise = 2 * _DOUBT * np.nan_to_num(variance) * np.count_nonzero(has_data)
    return float(max(whole - noise - cells.explained(), 0))


def _without_wild(cells: Cells) -> Cells:
    """With less weight where no gains fit: interference, or emission that the model lacks."""
    whole = Cells(*(array.sum(axis=0) for array in _at_best_scale(cells)))
    has_data = whole.powers > 0
    weights = np.ones(whole.powers.shape)
    for _ in range(_REWEIGHTINGS if has_data.any() else 0):
        left = whole
        for is_phase in (True, False):
            weighted = Cells(*(weights * array for array in left))
            left = left.corrected(fit_freely(weighted, is_phase))
        misfits = np.abs(left.products - left.powers) ** 2 / np.where(left.powers, left.powers, 1)
        limit = _WILD * np.median(misfits[has_data]) / np.log(2)
        weights = np.divide(limit, misfits, out=np.ones_like(misfits), where=misfits > limit)
    return Cells(*(weights * array for array in cells))


def _at_best_scale(cells: Cells) -> Cells:
    """In each part. The flux scale is the data's, so an error in the model's is no gain."""
    products, powers = (array.real.sum(axis=(1, 2), keepdims=True) for array in cells)
    scales = np.divide(products, powers, out=np.ones_like(powers), where=products > 0)
    return Cells(scales * cells.products, scales**2 * cells.powers)


def _rings(waves: np.ndarray) -> np.ndarray:
    """A number for each cell, which it shares with those of about its baseline's length."""
    return (np.log1p(np.hypot(*waves)) / np.log(_RING)).astype(int)


def _explained_by_length(cells: Cells, rings: np.ndarray) -> float:
    """With a scale for each ring.

    A model that lacks some broad or some fine emission must not pass it on to the amplitudes of
    the inner or the outer antennas.
    """
    products, powers = (np.bincount(rings.ravel(), array.real.ravel()) for array in cells)
    return float(np.sum(products[powers > 0] ** 2 / powers[powers > 0]))


def _best_interval(
    cells: Cells, is_phase: bool, unaided: float, times: np.ndarray, lengths: list[float]
) -> _Choice | None:
    parts, slots, baselines = cells.powers.shape
    most = unaided
    best = None
    for seconds in lengths:
        starts = starts_of(times, seconds)
        binned = (np.add.reduceat(array, starts, axis=1).reshape(-1, baselines) for array in cells)
        found = fit(Cells(*binned), is_phase)
        if found and found.explained > max(most, unaided + _SIGNIFICANT**2 * found.variance):
            most = found.explained
            gains = found.gains.reshape(parts, len(starts), -1)
            best = _Choice(starts, gains.repeat(np.diff(starts, append=slots), axis=1))
    return best


def _about_one(amplitudes: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """With a mean of 1 in each part."""
    amplitudes = np.clip(amplitudes.real, *_AMPLITUDES)
    totals = np.sum(amplitudes, axis=(1, 2), keepdims=True, where=counted)
    counts = counted.sum(axis=(1, 2), keepdims=True)
    return np.asarray(amplitudes * np.divide(counts, totals, where=counts > 0, out=1 + 0 * totals))


def _tabulated(
    sums: Sums, gains: np.ndarray, is_solved: np.ndarray, starts: np.ndarray, terms: list[Term]
) -> Gains:
    frequencies = sums.frequencies
    if len(gains) == 1:
        frequencies = merged(frequencies, np.zeros(1, int))
        is_solved = np.logical_or.reduce(is_solved)[None]
    values = np.ones((len(gains), len(starts), len(sums.numbers)), np.complex64)
    has_data = np.zeros(values.shape, bool)
    has_data[..., sums.antennas] = np.logical_or.reduceat(is_solved, starts, axis=1)
    values[..., sums.antennas] = gains[:, starts]
    return Gains(merged(sums.times, starts), frequencies, values, has_data, tuple(terms))
