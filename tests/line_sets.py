"""A Measurement Set of a rotating pair of clouds beside an absorbed point, and a dish's map."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from tests.visibilities.sets import CELL, LIGHT, described, edit, fringe, get, write_set

REST, STEP = 1.420406e9, 1e5
CHANNELS = REST + STEP * (np.arange(20) - 10)
SPEEDS = 1e-3 * LIGHT * (1 - CHANNELS / REST)  # km/s
CENTRE = np.degrees([1.0, -0.5])
NUCLEUS, DEPTH = (12.3, 33.6, 1.0), 0.4  # x, y and flux
CLOUDS = [(27, 20, 1.5, 0.6, 60.0), (34, 15, 1.5, 0.4, -70.0)]  # x, y, σ, peak flux, km/s
DISPERSION = 30.0  # km/s


def profile(speed):
    return np.exp(-0.5 * ((SPEEDS - speed) / DISPERSION) ** 2)


def write_sky(path, blobs, channels=CHANNELS, noise=0.1, **options):
    """``blobs`` are x, y, σ in pixels, and the flux in each channel. The frame is LSRK."""
    described(write_set(path, [channels], **options))
    waves = get(path, "UVW")[:, None] * channels[:, None] / LIGHT
    squares = np.sum(waves[..., :2] ** 2, axis=-1)
    sky = sum(
        fluxes * fringe(waves, x, y) * np.exp(-2 * (np.pi * sigma * CELL) ** 2 * squares)
        for x, y, sigma, fluxes in blobs
    )
    shape = (*sky.shape, get(path, "DATA").shape[2])
    thermal = noise * (np.random.default_rng(2).normal(size=(*shape, 2)) @ [1, 1j])
    hands = np.isin(options.get("types", (9, 12)), (9, 12))
    with edit(path) as main, edit(path / "SPECTRAL_WINDOW") as windows:
        main.putcol("DATA", sky[..., None] * hands + thermal)
        windows.putcell("CHAN_WIDTH", 0, np.gradient(channels))
        windows.putcell("MEAS_FREQ_REF", 0, 1)
    return path


def write_galaxy(path, nucleus=NUCLEUS[2], **options):
    blobs = [(x, y, sigma, flux * profile(speed)) for x, y, sigma, flux, speed in CLOUDS]
    blobs.append((*NUCLEUS[:2], 0, nucleus * (1 - DEPTH * profile(0))))
    return write_sky(path, blobs, **options)


def write_dish(path, blobs, channels, unit="Jy/beam", is_galactic=False, shift=0.0):
    """Of a beam of 4 arcmin, on pixels of 1 arcmin. ``shift`` moves the map, in degrees."""
    beam, size = 4 / 60, 40
    ours = WCS(naxis=2)
    ours.wcs.ctype, ours.wcs.crval = ["RA---SIN", "DEC--SIN"], CENTRE
    ours.wcs.crpix, ours.wcs.cdelt = [25, 25], np.degrees([-CELL, CELL])
    middle = ours.pixel_to_world(22, 25)
    middle = (middle.galactic if is_galactic else middle).spherical
    theirs = WCS(naxis=2)
    theirs.wcs.ctype = ["GLON-TAN", "GLAT-TAN"] if is_galactic else ["RA---TAN", "DEC--TAN"]
    theirs.wcs.crval = middle.lon.deg, middle.lat.deg + shift
    theirs.wcs.crpix, theirs.wcs.cdelt = [size / 2] * 2, [-1 / 60, 1 / 60]
    places = theirs.pixel_to_world(*np.meshgrid(np.arange(size), np.arange(size)))
    cube = np.random.default_rng(3).normal(0, 0.01, (len(channels), size, size))
    own = (beam / np.sqrt(8 * np.log(2))) ** 2
    for x, y, sigma, fluxes in blobs:
        variance = own + np.degrees(sigma * CELL) ** 2
        apart = places.separation(ours.pixel_to_world(x, y)).deg
        cube += np.multiply.outer(fluxes, own / variance * np.exp(-0.5 * apart**2 / variance))
    if unit == "K":
        cube *= (1.222e6 / (channels / 1e9) ** 2 / (3600 * beam) ** 2)[:, None, None]
    header = theirs.to_header()
    header.update(WCSAXES=3, CTYPE3="FREQ", CUNIT3="Hz", CRPIX3=1, CRVAL3=channels[0])
    header.update(CDELT3=channels[1] - channels[0], SPECSYS="LSRK", BUNIT=unit)
    header.update(BMAJ=beam, BMIN=beam, BPA=0.0)
    fits.writeto(path, cube.astype(np.float32), header)
    return path
