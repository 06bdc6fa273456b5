"""A bright source between pixels on diffuse emission, for each host to image."""

from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from astropy.io import fits
from casacore import tables
from scipy.constants import speed_of_light

from muffin_task.simulation import skies
from tests.commands import succeed
from tests.simulated import blob

SIZE, BANDS, CELL = 64, 6, 2  # pixels, channels, and arcseconds: 3.1 pixels to the finest fringe
Y, X, FLUX, INDEX = 33.4, 30.65, 50.0, -0.4  # the galaxy peaks at 1 Jy/pixel


class BrightCore(NamedTuple):
    ms: Path
    galaxy: np.ndarray
    flux: np.ndarray  # the core's, by band
    noise: float

    def flux_errors(self, model):
        """The worst band's, of the whole sky and of the core, as parts of the true fluxes."""
        excess = model - self.galaxy
        whole = (excess.sum(axis=(1, 2)) - self.flux) / (self.galaxy.sum(axis=(1, 2)) + self.flux)
        # A smooth aperture gives the same flux whichever kernel draws the core.
        core = np.sum(excess * blob((SIZE, SIZE), (Y, X), (2, 2)), axis=(1, 2)) / self.flux - 1
        return np.abs(whole).max(), np.abs(core).max()

    def assert_beats_clean(self, ours, theirs):
        """Each is a model, and the residual that the host finds of it from the visibilities."""
        errors, clean_errors = self.flux_errors(ours[0]), self.flux_errors(theirs[0])
        levels, clean_levels = (
            np.array([np.sqrt(np.mean(residual**2)), np.abs(residual).max()])
            for _, residual in (ours, theirs)
        )
        print(f"MUFFIN: flux errors {np.round(errors, 4)}, residual rms and peak {levels}")
        print(f"CLEAN: flux errors {np.round(clean_errors, 4)}, rms and peak {clean_levels}")
        assert max(clean_errors) < 0.1  # beating a run that diverged would show nothing
        assert max(errors) < 0.02
        # Where both have reached the noise, the lower residual has only fitted more of it.
        assert np.all(levels <= np.maximum(clean_levels, [self.noise, 5 * self.noise]))


def observe_bright_core(folder, layout, cell=CELL):
    options = ["--imsize", SIZE, "--nchan", BANDS, "--cell", f"{cell}arcsec", "--layout", layout]
    options += ["--steps", 16, "--snr", 45, "--robust", 0]
    with mock.patch.object(skies, "_LINE_PEAK", 0):  # a CLEAN with smooth spectra fits no line
        succeed("simulate", "galaxy-hi", *options, "--ms", "--out", folder / "s")
    with tables.table(str(folder / "s.ms/SPECTRAL_WINDOW"), ack=False) as windows:
        frequencies = windows.getcell("CHAN_FREQ", 0)
    flux = FLUX * (frequencies / frequencies[0]) ** INDEX
    east, north = np.radians(cell / 3600) * np.array([SIZE // 2 - X, Y - SIZE // 2])
    with tables.table(str(folder / "s.ms"), readonly=False, ack=False) as main:
        paths = main.getcol("UVW") @ [east, north, np.sqrt(1 - east**2 - north**2) - 1]
        core = flux * np.exp(2j * np.pi * paths[:, None] * frequencies / speed_of_light)
        main.putcol("DATA", main.getcol("DATA") + core[..., None])
    sky, header = fits.getdata(folder / "s.sky.fits", header=True)
    noise = float(str(header["HISTORY"]).split()[-1])
    return BrightCore(folder / "s.ms", sky[0].astype(float), flux, noise)
