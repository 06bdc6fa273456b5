"""A small array's track over some hours, to which a test adds its own sky and faults."""

import hashlib
import logging
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pytest

from muffin_task import image
from muffin_task.deconvolution import major_loop
from tests.visibilities.sets import CELL, GRID, LIGHT, add_rows, edit, fringe, write_set

START, STEP = 5e9, 60.0  # seconds
NOISE = 0.02  # of each hand's real part


@dataclass
class Track:
    antennas: int = 16
    steps: int = 30
    channels: int = 16
    width: float = 1e7
    types: tuple = (9, 12)
    seed: int = 0

    def __post_init__(self):
        self.random = np.random.default_rng(self.seed)
        radii = np.geomspace(15, 800, self.antennas)
        places = radii * np.exp(2.4j * np.arange(self.antennas))
        first, second = np.triu_indices(self.antennas, 1)
        self.step = np.repeat(np.arange(self.steps), len(first))
        self.first, self.second = np.tile(first, self.steps), np.tile(second, self.steps)
        turned = (places[self.second] - places[self.first]) * np.exp(3j * self.step / self.steps)
        self.uvw = np.column_stack([turned.real, turned.imag, 0.2 * turned.real])
        self.frequencies = 1e9 + self.width * np.arange(self.channels)
        self.waves = self.uvw[:, None] * self.frequencies[:, None] / LIGHT

    def source(self, x, y, flux, width=0.0):
        """``(row, channel)``; ``width`` is a Gaussian's FWHM in pixels."""
        turns = np.hypot(self.waves[..., 0], self.waves[..., 1]) * CELL * width
        return flux * np.exp(-((np.pi * turns) ** 2) / np.log(16)) * fringe(self.waves, x, y)

    def sky(self):
        return self.source(30.3, 20.4, 1.0) + self.source(14, 29, 0.4)

    def of_antenna(self, number):
        return (self.first == number) | (self.second == number)

    def gains(self, degrees=15.0, amplitude=0.05, hold=1):
        """``(step, antenna)``, new every ``hold`` steps, with a mean amplitude of 1."""
        draws = self.random.normal(size=(2, self.steps, self.antennas))
        draws = draws[:, np.arange(self.steps) // hold]
        gains = np.exp(amplitude * draws[0] + 1j * np.radians(degrees) * draws[1])
        return gains / np.abs(gains).mean()

    def through(self, gains):
        """A factor for each row."""
        return (gains[self.step, self.first] * gains[self.step, self.second].conj())[:, None]

    def noisy(self, values, noise=NOISE):
        """With an axis of hands, unless it has one."""
        values = values[..., None] if values.ndim == 2 else values
        shape = (*values.shape[:2], len(self.types), 2)
        return values + noise * (self.random.normal(size=shape) @ [1, 1j])

    def write(self, path, data, dish=25.0):
        layout = self.first, self.second, self.uvw
        write_set(path, [self.frequencies], self.types, layout=layout)
        with edit(path) as main:
            main.putcol("DATA", data)
            main.putcol("TIME", START + STEP * self.step)
        with edit(path / "SPECTRAL_WINDOW") as windows:
            windows.putcell("CHAN_WIDTH", 0, np.full(self.channels, self.width))
        names = [{"NAME": f"a{n}", "DISH_DIAMETER": dish} for n in range(self.antennas)]
        add_rows(path / "ANTENNA", names)
        return path


def imaged(path, **options):
    return image(path, **GRID | {"nchan": 2, "threads": 1} | options)


@contextmanager
def stopped_in_cycle(number):
    """Ctrl-C is pressed as that major cycle ends, before it is saved."""

    def press(record):
        if record.getMessage().startswith(f"major cycle {number}:"):
            raise KeyboardInterrupt

    level = major_loop.logger.level
    major_loop.logger.setLevel(logging.INFO)
    major_loop.logger.addFilter(press)
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        major_loop.logger.removeFilter(press)
        major_loop.logger.setLevel(level)


def flux_near(result, x, y, reach=3):
    """Of the model, in each band."""
    return result.model[:, y - reach : y + reach + 1, x - reach : x + reach + 1].sum(axis=(1, 2))


def contents(path):
    files = (file for file in sorted(path.rglob("*")) if file.is_file() and file.suffix != ".lock")
    return {file: hashlib.sha1(file.read_bytes()).digest() for file in files}
