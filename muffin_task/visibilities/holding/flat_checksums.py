"""The checksums by which checkpoints of earlier releases know their visibilities.

Those releases had a record for each sample. This reads the sets again, and makes the same bytes.
"""

import zlib

import numpy as np
from scipy.constants import speed_of_light

from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.holding.sorting import pointing_runs, windows_with

_RECORD = np.dtype([("uvw", "f8", 3), ("value", "c8"), ("weight", "f8")])


def flat_checksums(dataset: Dataset, stokes: str, bands: range) -> list[int]:
    checksums = dict.fromkeys(bands, 0)
    for ms, window, wanted in windows_with(dataset, stokes, bands):
        per_metre = window.frequencies[wanted] / speed_of_light
        for chunk in ms.chunks(window, wanted, stokes):
            runs = list(pointing_runs(dataset, ms, window, chunk.setups, chunk.times))
            # They did not follow a moving phase centre, so what they stored is of other data.
            runs = [run for run in runs if run[2] is None or run[2].ndim == 2]
            dopplers = dataset.spectral.factors(ms, window, chunk.times, chunk.setups)
            for band, channels, shares in dataset.spectral.portions(
                window, wanted, dopplers, bands
            ):
                weights = chunk.weights[:, channels] * shares
                weights = weights[:, np.argsort(channels)]
                for chosen, _, rotation in runs:
                    rows, places = np.nonzero(weights[chosen])
                    rows = chosen[rows]
                    columns = np.sort(channels)[places]
                    records = np.zeros(len(rows), _RECORD)
                    records["uvw"] = chunk.uvw[rows] * per_metre[columns, None]
                    records["value"] = chunk.values[rows, columns]
                    records["weight"] = weights[rows, places]
                    kept = _within(records, rotation, dataset.pointings.cell)
                    checksums[band] = zlib.crc32(kept.tobytes(), checksums[band])
    return list(checksums.values())


def _within(records: np.ndarray, rotation: np.ndarray | None, cell: float) -> np.ndarray:
    """About the image's centre, and without those that are too fine for its pixels."""
    if rotation is not None:
        old = records["uvw"].copy()
        records["uvw"] = old @ rotation.T
        phases = np.exp(2j * np.pi * (old[:, 2] - records["uvw"][:, 2]))
        records["value"] = records["value"] * phases
    return records[np.abs(records["uvw"][:, :2]).max(axis=1) * cell < 0.5]
