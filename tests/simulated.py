"""Seeded skies and observations of them, made without any of the package's code."""

from typing import NamedTuple

import ducc0
import numpy as np
from scipy import fft, ndimage, signal

from muffin_task.sky.components import Components

_LIGHT, _CELL = 299792458.0, 1e-5


class Observed(NamedTuple):
    dirty: np.ndarray
    psf: np.ndarray
    sky: np.ndarray
    noise: float


def relative_frequencies(bands):
    return np.linspace(1, 1.5, bands)[:, None, None]


def blob(shape, centre, widths):
    y, x = np.indices(shape)
    return np.exp(-(((y - centre[0]) / widths[0]) ** 2 + ((x - centre[1]) / widths[1]) ** 2) / 2)


def galaxy(bands=4, shape=(64, 64), seed=0):
    """A lumpy disc with a varying spectral index, and a peak of 1."""
    rng, size = np.random.default_rng(seed), np.array(shape)
    lumps, index = (ndimage.gaussian_filter(rng.normal(size=shape), s) for s in (1.5, 6))
    disc = np.maximum(blob(shape, size * (0.52, 0.47), size * (0.15, 0.11)) - 0.05, 0)
    image = disc * np.exp(0.8 * lumps / lumps.std())
    return image / image.max() * relative_frequencies(bands) ** (0.3 * index / index.std() - 0.7)


def points(bands=4, shape=(64, 64), count=12, decades=3, diffuse=0.0, seed=0):
    """Sources from 1 Jy down, on an optional halo of ``diffuse`` Jy per pixel."""
    rng, size, frequency = np.random.default_rng(seed), np.array(shape), relative_frequencies(bands)
    sky = diffuse * blob(shape, size * (0.55, 0.45), size * (0.14, 0.1)) * frequency**-1.2
    for flux in np.logspace(0, -decades, count):
        y, x = rng.integers(4, size - 4)
        sky[:, y, x] += flux * frequency.ravel() ** rng.normal(-0.7, 0.5)
    return sky


def antennas(kind="core"):
    """Equatorial positions: a dense core with outliers like MeerKAT, or three arms like the VLA."""
    if kind == "core":
        radius, angle = np.geomspace(0.02, 1, 48), 2.4 * np.arange(48)
    else:
        radius = np.tile(np.arange(1, 10) ** 1.7, 3)
        angle = np.repeat(np.radians([5, 125, 236]), 9)
    east, north = radius * np.sin(angle), radius * np.cos(angle)
    return np.stack([0.5 * north, east, 0.87 * north], axis=1)


def read_layout(path):
    """Positions from an ITRF table, turned so that the array lies at longitude 0."""
    x, y, z = np.loadtxt(path, usecols=(0, 1, 2)).T
    turned = (x + 1j * y) * np.exp(-1j * np.arctan2(y.mean(), x.mean()))
    return np.stack([turned.real, turned.imag, z * -np.sign(z.mean())], axis=1)


def uv_tracks(positions, declination=-35, hours=5, steps=24):
    """Baselines under the Earth's rotation, the longest being 1."""
    first, second = np.triu_indices(len(positions), 1)
    x, y, z = (positions[first] - positions[second]).T
    angle = np.linspace(-hours / 2, hours / 2, steps)[:, None] * np.pi / 12
    sine, cosine = np.sin(np.radians(declination)), np.cos(np.radians(declination))
    u = np.sin(angle) * x + np.cos(angle) * y
    v = sine * (np.sin(angle) * y - np.cos(angle) * x) + cosine * z
    return np.stack([u.ravel(), v.ravel()], axis=1) / np.hypot(u, v).max()


def briggs_weights(uv, size, robust):
    if robust is None:
        return np.ones(len(uv))
    cells = tuple(np.rint(np.concatenate([uv, -uv]) * size).astype(int).T % size)
    counts = np.zeros((size, size))
    np.add.at(counts, cells, 1)
    density = counts[cells][: len(uv)]
    return 1 / (1 + density * (5 * 10.0**-robust) ** 2 * counts.sum() / np.sum(counts**2))


def grid(uv, visibilities, size):
    return ducc0.wgridder.ms2dirty(
        uvw=np.column_stack([uv / _CELL, np.zeros(len(uv))]),
        freq=np.array([_LIGHT]),
        ms=visibilities[:, None].astype(complex),
        npix_x=size,
        npix_y=size,
        pixsize_x=_CELL,
        pixsize_y=_CELL,
        epsilon=1e-7,
        do_wstacking=False,
    ).T


def centre_part(cube, shape):
    y, x = (n // 2 - m // 2 for n, m in zip(cube.shape[1:], shape, strict=True))
    return cube[:, y : y + shape[0], x : x + shape[1]]


def convolve(sky, psf, periodic=False):
    if periodic:
        return fft.ifft2(fft.fft2(sky) * fft.fft2(fft.ifftshift(psf, axes=(1, 2)))).real
    y, x = psf.shape[1] // 2, psf.shape[2] // 2
    return signal.fftconvolve(sky, psf, axes=(1, 2))[:, y : y + sky.shape[1], x : x + sky.shape[2]]


def observe(
    sky,
    noise,
    *,
    array="core",
    robust=0,
    oversampling=1.2,
    white=False,
    periodic=False,
    small_psf=False,
    seed=0,
):
    """``robust`` None is natural weighting. ``small_psf`` crops the PSF after it has been used."""
    rng, shape = np.random.default_rng(seed), sky.shape[1:]
    size = max(32, max(shape) + max(shape) % 2)
    tracks = uv_tracks(antennas(array) if isinstance(array, str) else array)
    psf, noises = [], []
    for frequency in relative_frequencies(len(sky)).ravel():
        uv = tracks * frequency / (3 * oversampling)
        weights = briggs_weights(uv, size, robust)
        psf.append(grid(uv, weights / weights.sum(), 2 * size))
        thermal = rng.normal(size=(len(uv), 2)) @ [1, 1j]
        noises.append(grid(uv, thermal * weights / np.linalg.norm(weights), size))
    psf = np.array(psf)
    unit_noise = rng.normal(size=sky.shape) if white else centre_part(np.array(noises), shape)
    if periodic:
        psf = centre_part(psf, shape)
    dirty = convolve(sky, psf, periodic) + noise * unit_noise
    return Observed(dirty, centre_part(psf, shape) if small_psf else psf, sky, noise)


def snr(model, sky, smoothing=0.0):
    """The paper's SNR in dB, optionally after smoothing both with a Gaussian of that σ."""
    model, sky = (ndimage.gaussian_filter(a, (0, smoothing, smoothing)) for a in (model, sky))
    return 10 * np.log10(np.sum(sky**2) / np.sum((model - sky) ** 2))


def distance(model, reference):
    return np.linalg.norm(model - reference) / np.linalg.norm(reference)


def observe_sources(sources, noise, diffuse=None, *, bands=4, size=64, array="core", seed=0):
    """Like `observe`, plus sources (y, x, flux, index, σ in pixels) that are summed exactly."""
    diffuse = np.zeros((bands, size, size)) if diffuse is None else diffuse
    y, x, flux, index, sigma = np.array(sources, float).reshape(-1, 5).T
    fluxes = flux * relative_frequencies(len(diffuse)).reshape(-1, 1) ** index
    components = Components.at(np.column_stack([y, x]), fluxes, np.outer(sigma**2, [1, 1, 0]))
    return observe_components(components, noise, diffuse, seed, array)


def observe_components(components, noise, diffuse=None, seed=0, array="core"):
    diffuse = np.zeros((len(components.fluxes), 64, 64)) if diffuse is None else diffuse
    data, size = observe(diffuse, noise, array=array, seed=seed), diffuse.shape[1]
    extra, tracks = np.zeros_like(diffuse), uv_tracks(antennas(array))
    for band, frequency in enumerate(relative_frequencies(len(diffuse)).ravel()):
        uv = tracks * frequency / 3.6
        u, v = uv.T
        weights = briggs_weights(uv, size, 0)
        turns = uv @ (components.positions[:, ::-1] - size // 2).T
        spreads = np.column_stack([v * v, u * u, 2 * u * v]) @ components.shapes.T
        values = np.exp(-2 * np.pi**2 * spreads - 2j * np.pi * turns) @ components.fluxes[band]
        extra[band] = grid(uv, values * weights / weights.sum(), size)
    return data._replace(dirty=data.dirty + extra)
