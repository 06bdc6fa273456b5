"""Fields like `wide` and `line` of ../shared/tools/fields.py, at any size."""

import json
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from benchmarks.contests import tool
from benchmarks.defaults import muffin
from muffin_task import Settings
from muffin_task.jobs.from_visibilities import ImageJob
from muffin_task.operators.tiling import Tiling
from muffin_task.options.imaging import Imaging
from muffin_task.options.outputs import OutputOptions
from muffin_task.solver.memory import estimate_memory


class Survey(NamedTuple):
    """`cluster`'s diffuse emission lies in the middle. Each band has ``channels``."""

    size: int = 2048
    bands: int = 8
    points: int = 1000
    steps: int = 48
    channels: int = 4
    span: float = 1.0  # the part of `cluster`'s frequencies that they cover

    def __call__(self, rng: np.random.Generator) -> Any:
        fields, bright = tool("fields"), self.points * 6 // 100
        small = fields.cluster(rng)
        freq = small.freq[0] + np.linspace(
            0, self.span * np.ptp(small.freq), self.bands * self.channels
        )
        ratios = (freq / small.freq.mean())[:, None, None]
        diffuse = small.diffuse.mean(axis=0) / ratios
        faint = np.geomspace(2e-3, 3e-5, self.points - bright - 1)
        points = fields.scatter(rng, self.size, np.r_[0.2, np.geomspace(5e-2, 2e-3, bright), faint])
        grid = {"size": self.size, "bands": self.bands, "steps": self.steps}
        return replace(small, declination=-35, freq=freq, points=points, diffuse=diffuse, **grid)


class LineCube(NamedTuple):
    """`line`'s disc lies in the middle, and is spread over ``lit`` of the channels."""

    size: int = 512
    bands: int = 1000
    lit: int = 192

    def __call__(self, rng: np.random.Generator) -> Any:
        small = tool("fields").line(rng)
        disc = np.repeat(small.diffuse, self.lit // len(small.freq), axis=0).astype("f4")
        before = (self.bands - len(disc)) // 2
        diffuse = np.pad(disc, [(before, self.bands - len(disc) - before), (0, 0), (0, 0)])
        noise = small.noise * (len(small.freq) / self.bands) ** 0.5  # the same in a channel
        freq = small.freq[0] + 1.25e4 * np.arange(self.bands)
        return replace(
            small, freq=freq, diffuse=diffuse, size=self.size, bands=self.bands, noise=noise
        )


def make(field: Survey | LineCube | str) -> dict[str, Any]:
    """Writes field.ms, and returns the options that image it."""
    fields = tool("fields")
    grid = fields.make("field", 0, {"field": fields.FIELDS.get(field, field)})
    return grid | {"cell": f"{grid['cell']}arcsec"}


def image(grid: dict[str, Any], *options: str, **variables: str) -> dict[str, Any]:
    """The summary of ``muffin image`` on field.ms, with its ``elapsed`` and ``cpu`` seconds."""
    given, before = [f"--{name}={value}" for name, value in grid.items()], sum(os.times()[2:4])
    elapsed = muffin("image", "field.ms", *given, *options, "--out=m", "--overwrite", **variables)
    times = {"elapsed": elapsed, "cpu": sum(os.times()[2:4]) - before}
    return json.loads(Path("m.summary.json").read_text()) | times


def memory_figures(grid: dict[str, Any], summary: dict[str, Any]) -> list[str]:
    """In MB: the peak, and the estimates at the start and once the diffuse emission is known."""
    settings, bands = Settings(threads=summary["settings"]["threads"]), summary["shape"][0]
    start = ImageJob(["field.ms"], None, Imaging(**grid), settings, OutputOptions()).memory()
    atlas = Tiling.around(fits.getdata("m.diffuse.fits")[0].any(axis=0)).shape
    shapes = summary["shape"], (bands, 2 * grid["imsize"], 2 * grid["imsize"])
    estimate = partial(estimate_memory, *shapes, settings, bands, settings.threads)
    later = start + estimate(atlas) - estimate()
    return [f"{summary['peak_memory'] / 1e6:.0f}", f"{start / 1e6:.0f} / {later / 1e6:.0f}"]
