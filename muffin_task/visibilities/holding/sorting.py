"""From a chunk of a Measurement Set to the blocks of each band and pointing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from muffin_task.formats.measurement_set.main_table import Chunk, MeasurementSet
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.operators.jit import kernel
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.directions.phase_centres import turned
from muffin_task.visibilities.holding.blocks import ROW
from muffin_task.visibilities.holding.shelf import Packed, pack
from muffin_task.visibilities.spectral.spectral_frame import Portion

_COUNTED = 1 << 18  # samples, from which the size of all is estimated


class Piece(NamedTuple):
    """What some rows give to one band."""

    band: int
    frequencies: np.ndarray
    packed: Packed
    within: int  # samples that lie within the cube
    kept: int  # those of them that are not too fine for the pixels


class Run(NamedTuple):
    """The rows of a chunk that share a pointing."""

    pointing: int
    rows: np.ndarray
    pieces: list[Piece]


def sort_chunk(
    dataset: Dataset,
    ms: MeasurementSet,
    window: Window,
    wanted: np.ndarray,
    chunk: Chunk,
    bands: range,
) -> Iterator[Run]:
    dopplers = dataset.spectral.factors(ms, window, chunk.times, chunk.setups)
    portions = dataset.spectral.imaged_portions(window, wanted, dopplers, bands)
    frequencies = window.frequencies[wanted]
    per_metre = frequencies / speed_of_light
    is_used = chunk.weights.max(axis=1) > 0
    used = np.flatnonzero(is_used)
    runs = pointing_runs(dataset, ms, window, chunk.setups[used], chunk.times[used])
    for among_used, pointing, rotation in runs:
        chosen = used[among_used]
        rows = np.zeros(len(chosen), ROW)
        rows["uvw"], phases = turned(chunk.uvw[chosen], per_metre, rotation)
        rows["time"] = np.nan_to_num(chunk.times[chosen])
        rows["antennas"] = dataset.antennas[ms.path].start + np.maximum(chunk.antennas[chosen], 0)
        rows["doppler"] = dopplers[chosen] - 1
        rows["width"] = window.resolution
        values = chunk.values
        if rotation is not None:
            values = np.empty_like(values)
            values[chosen] = chunk.values[chosen] * phases
        fineness = np.abs(rows["uvw"][:, :2]).max(axis=1) * dataset.pointings.cell
        sorted_chunk = chunk._replace(values=values)
        pieces = [_piece(sorted_chunk, chosen, fineness, frequencies, one) for one in portions]
        yield Run(pointing, rows, pieces)


def estimate_bytes(dataset: Dataset, stokes: str) -> float:
    """That the blocks of all bands take, from some of the rows."""
    bands = range(len(dataset.bands.frequencies))
    size = 0.0
    for ms, window, wanted in windows_with(dataset, stokes, bands):
        part = dataset.sampled_part(ms, window, _COUNTED)
        for chunk in ms.chunks(window, wanted, stokes, part):
            for run in sort_chunk(dataset, ms, window, wanted, chunk, bands):
                sizes = [piece.packed.nbytes for piece in run.pieces if piece.kept]
                size += (run.rows.nbytes + sum(sizes)) / part
    return size


def windows_with(
    dataset: Dataset, stokes: str, bands: range
) -> Iterator[tuple[MeasurementSet, Window, np.ndarray]]:
    for ms, window, wanted in dataset.spectral.windows_of(bands):
        if window.recipe(stokes).any():
            yield ms, window, wanted


def pointing_runs(
    dataset: Dataset, ms: MeasurementSet, window: Window, setups: np.ndarray, times: np.ndarray
) -> Iterator[tuple[np.ndarray, int, np.ndarray | None]]:
    """The rows of a chunk that share a pointing and a phase centre, with it and their rotation."""
    pointings = dataset.pointings
    turning: dict[tuple, list[int]] = {}
    unturned: dict[tuple, list[int]] = {}
    for code in np.unique(setups).tolist():
        if (pointing := pointings.index(ms, code, window.description)) is None:
            continue
        setup = ms.setups[code]
        if pointings.rotation(setup.field, times[:1]) is None:
            unturned.setdefault((pointing,), []).append(code)
        else:
            turning.setdefault((pointing, setup.number, setup.field.centre), []).append(code)
    for (pointing, *_), codes in (turning | unturned).items():
        rows = np.flatnonzero(np.isin(setups, codes))
        yield rows, pointing, pointings.rotation(ms.setups[codes[0]].field, times[rows])


def _piece(
    chunk: Chunk,
    chosen: np.ndarray,
    fineness: np.ndarray,
    frequencies: np.ndarray,
    portion: Portion,
) -> Piece:
    """``fineness`` is each chosen row's turns in a pixel, for one wavelength in a metre."""
    frequencies = frequencies[portion.channels]
    values = np.empty((len(chosen), len(frequencies)), np.complex64)
    weights = np.empty(values.shape, np.float32)
    cells = chunk.values, chunk.weights, portion.shares
    per_metre = frequencies / speed_of_light
    within, kept = _cut(*cells, chosen, portion.channels, fineness, per_metre, values, weights)
    return Piece(portion.band, frequencies, pack(values, weights), within, kept)


@kernel
def _cut(
    all_values: np.ndarray,
    all_weights: np.ndarray,
    shares: np.ndarray,
    rows: np.ndarray,
    channels: np.ndarray,
    fineness: np.ndarray,
    per_metre: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
) -> tuple[int, int]:
    within = kept = 0
    for i in range(len(rows)):
        row = rows[i]
        of_shares = min(row, len(shares) - 1)
        for k in range(len(channels)):
            weight = np.float32(all_weights[row, channels[k]] * shares[of_shares, k])
            within += int(weight > 0)
            if fineness[i] * per_metre[k] >= 0.5:
                weight = np.float32(0)
            kept += int(weight > 0)
            weights[i, k] = weight
            values[i, k] = all_values[row, channels[k]]
    return within, kept
