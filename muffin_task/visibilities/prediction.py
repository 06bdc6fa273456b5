"""Writing a model's visibilities to the Measurement Sets."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.constants import speed_of_light

from muffin_task.formats.measurement_set.correlations import response
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.formats.measurement_set.model_column import ModelColumn
from muffin_task.formats.measurement_set.new_columns import staging
from muffin_task.formats.measurement_set.subtables import Window
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import Team
from muffin_task.visibilities.dataset import Dataset
from muffin_task.visibilities.directions.phase_centres import turned
from muffin_task.visibilities.fourier.sky_model import SourceList
from muffin_task.visibilities.holding.sorting import pointing_runs
from muffin_task.visibilities.spectral.spectral_frame import Portion


def save_model(
    dataset: Dataset,
    columns: Sequence[ModelColumn],
    skies: Mapping[str, SourceList],
    share: Share,
    team: Team,
) -> None:
    """A table takes one writer at a time."""
    by_set, ranks = {column.ms.path: column for column in columns}, share.ranks
    with staging(columns, ranks):
        for turn in range(ranks.size):
            ranks.wait_for_all()
            for ms, window, wanted in (
                dataset.spectral.windows_of(share.own) if turn == ranks.rank else ()
            ):
                predict = partial(_predict_rows, dataset, skies, share, team, ms, window, wanted)
                by_set[ms.path].write(window, wanted, predict)


def _predict_rows(
    dataset: Dataset,
    skies: Mapping[str, SourceList],
    share: Share,
    team: Team,
    ms: MeasurementSet,
    window: Window,
    wanted: np.ndarray,
    table: Any,
    old: np.ndarray,
) -> np.ndarray:
    """A channel that several bands share gets their mean, to which each rank adds in its turn."""
    metres = np.nan_to_num(table.getcol("UVW"))
    times = table.getcol("TIME")
    setups = ms.setups_of(table)
    runs = list(pointing_runs(dataset, ms, window, setups, times))
    janskys = ms.scale.janskys(window, wanted)
    own = share.own
    dopplers = dataset.spectral.factors(ms, window, times, setups)
    portions = list(dataset.spectral.portions(window, wanted, dopplers, range(own.stop)))

    def predict(portion: Portion) -> np.ndarray:
        band = portion.band - own.start
        frequencies = window.frequencies[wanted][portion.channels]
        per_metre = frequencies / speed_of_light
        offsets = np.outer(dopplers, frequencies / dataset.bands.frequencies[portion.band]) - 1
        values = np.zeros((*offsets.shape, old.shape[2]), old.dtype)
        for stokes, sky in skies.items():
            shown = response(window.correlations, stokes)
            for (rows, pointing, rotation), view in zip(
                runs, sky.mosaic.views(band, [run[1] for run in runs]), strict=True
            ):
                uvw, phases = turned(metres[rows], per_metre, rotation)
                seen = sky.seen(band, pointing, view).predict(uvw, offsets[rows], per_metre)
                values[rows] += (seen / phases)[..., None] * shown
        return values / janskys[portion.channels, None].astype(np.float32)

    is_imaged = np.zeros(len(old), bool)
    for rows, *_ in runs:
        is_imaged[rows] = True
    covered, mine = np.zeros(old.shape[:2]), [p for p in portions if p.band in own]
    new = dict(zip((p.band for p in mine), team.map(predict, mine), strict=True))
    for band, channels, shares in portions:
        shares = shares * is_imaged[:, None]
        covered[:, channels] += shares
        if band in own:
            part = (shares / np.maximum(covered[:, channels], 1e-30))[..., None]
            old[:, channels] = (
                np.where(part < 1, (1 - part) * old[:, channels], 0) + part * new[band]
            )
    return old
