"""Fields like `wide` and `line` of ../shared/tools/fields.py, at any size."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.contests import tool


class Survey(NamedTuple):
    """`cluster`'s diffuse emission lies in the middle. Each band has ``channels``."""

    size: int = 2048
    bands: int = 8
    points: int = 1000
    steps: int = 48
    channels: int = 4

    def __call__(self, rng: np.random.Generator) -> Any:
        fields, bright = tool("fields"), self.points * 6 // 100
        small = fields.cluster(rng)
        freq = np.linspace(small.freq[0], small.freq[-1], self.bands * self.channels)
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


def make(name: str, field: Survey | LineCube) -> list[str]:
    """Writes NAME.ms, and returns the options that image it."""
    grid = tool("fields").make(name, 0, {name: field})
    grid["cell"] = f"{grid['cell']}arcsec"
    return [f"--{option}={value}" for option, value in grid.items()]
