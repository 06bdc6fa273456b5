"""A tiny cube of two point sources, of 1 and 0.5 Jy, that deconvolves in a moment."""

import numpy as np
from astropy.io import fits
from scipy.signal import fftconvolve

SIZE, NOISE = 32, 1e-3
AROUND_BRIGHT = "circle[[10pix,12pix],4pix]"
AXES = {
    "CTYPE1": "RA---SIN", "CRVAL1": 150.0, "CDELT1": -1 / 3600, "CRPIX1": 11.0,
    "CTYPE2": "DEC--SIN", "CRVAL2": -30.0, "CDELT2": 1 / 3600, "CRPIX2": 13.0,
    "CTYPE3": "FREQ", "CRVAL3": 1e9, "CDELT3": 1e8, "CRPIX3": 1.0, "RADESYS": "FK5",
}  # fmt: skip


def sky(bands=4):
    cube = np.zeros((bands, SIZE, SIZE))
    cube[:, 12, 10], cube[:, 20, 22] = 1.0, 0.5
    return cube


def psf(bands=4):
    radius = np.hypot(*(np.mgrid[: 2 * SIZE, : 2 * SIZE] - SIZE))
    plane = 0.5 ** ((radius / 1.5) ** 2) + 0.1 * np.cos(0.9 * radius) * np.exp(-radius / 12)
    return np.stack([plane / plane.max()] * bands)


def blurred(model):
    return fftconvolve(model, psf(len(model)), axes=(1, 2))[:, SIZE : 2 * SIZE, SIZE : 2 * SIZE]


def dirty(model=None, noise=NOISE):
    model = sky() if model is None else model
    noise = np.reshape(noise, (-1, 1, 1)) * np.random.default_rng(0).normal(size=model.shape)
    return blurred(model) + noise


def write(path, cube, unit):
    fits.writeto(path, cube.astype("f4"), fits.Header(AXES | {"BUNIT": unit}), overwrite=True)
    return path
