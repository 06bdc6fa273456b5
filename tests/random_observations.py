"""Small observations drawn at random: array, coverage, sky, weighting and faults.

The skies are points and Gaussians, whose visibilities are exact and owe nothing to our gridder.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.constants import speed_of_light

from muffin_task.formats.new_cubes import Centre
from muffin_task.simulation.layouts import Layout
from muffin_task.simulation.ms_writer import Schedule, write_measurement_set

DISH, FREQUENCY, LATITUDE = 15.0, 1.4e9, np.radians(-30)
MOST_ROWS = 8000
SKIES = ("points", "double", "blobs", "ring", "jet", "halo")


class Source(NamedTuple):
    east: float  # in fringes of the longest baseline, like the width
    north: float
    flux: float
    width: float = 0.0  # FWHM
    index: float = -0.7


@dataclass(frozen=True)
class Drawn:
    label: str
    options: tuple[str, ...]  # the weighting
    flux: float  # at the mean frequency
    phase_error: float  # degrees
    gain_noise: float  # what the gain errors put into a naturally weighted image, over the noise
    has_absorption: bool
    has_interference: bool


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


def draw_array(rng):
    """Its name, and positions east + i north within a unit circle."""
    count = int(log_uniform(rng, 6, 41))
    kind = str(rng.choice(["cloud", "arms", "core", "circle"]))
    angles = rng.uniform(0, 2 * np.pi, count)
    radii = np.sqrt(rng.uniform(0, 1, count))
    if kind == "arms":
        angles = 2 * np.pi / 3 * np.arange(count) + rng.normal(0.2, 0.03, count)
        radii = (np.arange(1, count + 1) / count) ** 1.7
    elif kind == "core":
        radii = log_uniform(rng, 0.04, 1, count)
    elif kind == "circle":
        radii = rng.uniform(0.7, 1, count)
    return f"{count} in {kind}", radii * np.exp(1j * angles)


def draw_schedule(rng, places):
    places = places * DISH * log_uniform(rng, 12, 120)
    up = np.array([np.cos(LATITUDE), 0, np.sin(LATITUDE)])
    north = np.array([-np.sin(LATITUDE), 0, np.cos(LATITUDE)])
    layout = Layout(6.371e6 * up + np.outer(places.real, [0, 1, 0]) + np.outer(places.imag, north))
    hours = log_uniform(rng, 1, 10)
    steps = int(np.clip(8 * hours, 6, MOST_ROWS / len(layout.pairs[0])))
    hour_angles = np.radians(15 * hours) * np.linspace(-0.5, 0.5, steps)
    declination = np.radians(rng.uniform(-75, -15))
    channels = int(rng.choice([1, 4, 8, 12]))
    width = FREQUENCY * log_uniform(rng, 0.01, 0.5) / channels
    frequencies = FREQUENCY + width * (np.arange(channels) - (channels - 1) / 2)
    centre = Centre(1.0, declination, "J2000", "TOPOCENT", {"OBJECT": "random"})
    tracks = layout.tracks(hour_angles, declination)
    return Schedule(layout, hour_angles, tracks, frequencies, width, centre)


def draw_sky(rng, kind, reach, widest):
    """Within ``reach`` of the centre. The shortest baseline sees a fifth of the ``widest``."""

    def place(radius):
        spot = radius * np.sqrt(rng.uniform()) * np.exp(2j * np.pi * rng.uniform())
        return np.array([spot.real, spot.imag])

    def width(low):
        return min(log_uniform(rng, low, 25), widest, reach)

    def source(spot, flux, size=0.0):
        return Source(*spot, flux, size, rng.normal(-0.7, 0.4))

    if kind == "points":
        return [
            source(place(reach), flux) for flux in log_uniform(rng, 0.05, 1, rng.integers(1, 9))
        ]
    centre, size = place(reach / 3), width(3)
    turn = np.exp(2j * np.pi * rng.uniform())
    axis = np.array([turn.real, turn.imag])
    core = source(centre, log_uniform(rng, 0.03, 1))
    if kind == "double":
        lobes = [source(centre + n * size * axis, rng.uniform(0.5, 1), size / 1.5) for n in (-1, 1)]
        spots = [source(centre + 1.2 * n * size * axis, 0.1, 0.7) for n in (-1, 1)]
        return [core, *lobes, *spots]
    if kind == "blobs":
        fluxes = rng.uniform(0.3, 1, rng.integers(1, 6))
        return [source(place(reach / 2), flux, width(1.5)) for flux in fluxes]
    if kind == "ring":
        around = turn * np.exp(2j * np.pi * np.arange(16) / 16)
        spots = centre + size / 2 * np.column_stack([around.real, around.imag])
        return [
            Source(*spot, 0.1 * (1.5 + np.cos(n / 2.5)), size / 4) for n, spot in enumerate(spots)
        ]
    if kind == "jet":
        knots = [source(centre + n * size / 4 * axis, 0.3 / n, n * size / 8) for n in range(1, 5)]
        return [core._replace(flux=1.0), *knots]
    return [core, source(centre + place(size / 3), 2.0, size)]


def fringes(waves, east, north):
    """``waves`` are baselines in wavelengths, and the directions in radians."""
    return np.exp(2j * np.pi * waves @ np.array([east, north, np.sqrt(1 - east**2 - north**2) - 1]))


def visibilities(sky, waves, frequencies, fringe):
    squares = (waves[..., 0] ** 2 + waves[..., 1] ** 2) * fringe**2
    return sum(
        source.flux
        * (frequencies[:, None] / FREQUENCY) ** source.index
        * np.exp(-((np.pi * source.width) ** 2) * squares / (4 * np.log(2)))
        * fringes(waves, fringe * source.east, fringe * source.north)
        for source in sky
    )


def draw_gains(rng, schedule, phase_error):
    """Of each row. They drift, and their amplitudes err a third as much as their phases."""
    shape = 2, len(schedule.hour_angles), len(schedule.layout.positions)
    errors = ndimage.gaussian_filter1d(rng.normal(size=shape), 1.5, axis=1)
    errors -= errors.mean(axis=(1, 2), keepdims=True)
    errors *= np.radians(phase_error) / errors.std()
    gains = np.exp(errors[0] / 3 + 1j * errors[1])
    first, second = schedule.layout.pairs
    return (gains[:, first] * gains[:, second].conj()).ravel()


def draw_observation(path, seed):
    """Writes the Measurement Set."""
    rng = np.random.default_rng([seed, 0x4F4253])
    array, places = draw_array(rng)
    schedule = draw_schedule(rng, places)
    frequencies = schedule.frequencies
    waves = schedule.tracks.reshape(-1, 3) * frequencies[:, None, None] / speed_of_light
    lengths = np.hypot(waves[..., 0], waves[..., 1])
    fringe = 1 / lengths.max()
    reach = min(0.4 * speed_of_light / FREQUENCY / DISH / fringe, 40)
    kind = str(rng.choice(SKIES))
    sky = draw_sky(rng, kind, reach, 0.67 / lengths.min() / fringe)
    has_absorption = rng.uniform() < 0.08
    if has_absorption:
        sky.append(Source(-0.8 * reach, 0.5 * reach, -0.2 * max(s.flux for s in sky)))
    true = visibilities(sky, waves, frequencies, fringe)

    phase_error = log_uniform(rng, 1, 20) * (rng.uniform() < 0.7)
    corrupted = true * draw_gains(rng, schedule, phase_error)
    contrast = log_uniform(rng, 50, 10_000)
    signal = rms(true)
    # No imager can know of a source that is lost in the noise. Those of a ring count as one.
    apart = [sky] if kind == "ring" else [[source] for source in sky]
    faintest = min(rms(visibilities(part, waves, frequencies, fringe)) for part in apart)
    noise = min(signal / contrast, faintest / 20)  # of the image
    thermal = rng.normal(size=(*true.shape, 2, 2)).view(complex)[..., 0]
    has_interference = len(frequencies) == 8 and rng.uniform() < 0.3
    if has_interference:
        thermal[rng.integers(8)] *= 50
    data = corrupted[..., None] + noise * np.sqrt(2 * true.size) * thermal
    write_measurement_set(path, schedule, data.__getitem__)

    spots = rng.uniform(-reach, reach, (100, 2)) * fringe
    errors = [np.mean((corrupted - true) * fringes(waves, *spot).conj()).real for spot in spots]
    weighting = str(rng.choice(["natural", "briggs", "briggs", "uniform"]))
    options = "--weighting", weighting
    if weighting == "briggs":
        options = "--robust", f"{rng.uniform(-1, 1):.1f}"
    label = (
        f"{array}, {len(schedule.hour_angles)} steps, {len(frequencies)} channels, {kind} at "
        f"{signal / noise:.0f}σ, {phase_error:.0f}°, {options[1]}"
    )
    flux = sum(s.flux * np.mean((frequencies / FREQUENCY) ** s.index) for s in sky)
    gain_noise = rms(errors) / noise
    return Drawn(label, options, flux, phase_error, gain_noise, has_absorption, has_interference)
