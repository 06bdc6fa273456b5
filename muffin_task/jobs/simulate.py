"""A simulated data set, written to files."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.constants import speed_of_light

from muffin_task import formats
from muffin_task.deconvolution.component_table import SHAPE
from muffin_task.deconvolution.tabulated_sky import table_of
from muffin_task.errors import InputError
from muffin_task.formats.endmembers import Endmembers, write_endmembers
from muffin_task.formats.new_cubes import Centre, blank_cube, resized, write_maps
from muffin_task.options.simulation import Simulation
from muffin_task.runtime.disk import require_space
from muffin_task.runtime.memory import available_memory
from muffin_task.simulation import skies
from muffin_task.simulation.layouts import read_layout, spiral_array
from muffin_task.simulation.ms_writer import Schedule, measurement_set_size, write_measurement_set
from muffin_task.simulation.observing import Observed, observe
from muffin_task.simulation.points import point_visibilities, scatter_points, with_points
from muffin_task.sky import fit_beams
from muffin_task.sky.components import Components
from muffin_task.visibilities.fourier.gridding import ARCSEC, Gridder

logger = logging.getLogger(__name__)

_SKIES = {"galaxy-hi": skies.galaxy_hi, "halo": skies.halo}
_PAPER_SNR = {"galaxy-hi": 20.0, "halo": 40.0}
# The pixel, in finest fringes. On the paper's, no kernel can draw a point between pixels exactly.
_FRINGE, _FRINGE_WITH_POINTS = 0.499, 0.333
_STEPS, _LEAST_STEPS, _MS_SAMPLES = 96, 8, 4_000_000
_BYTES_PER_VOXEL, _BYTES_PER_SAMPLE, _BYTES_PER_FLUX = 40, 150, 150


def simulate(
    kind: str,
    prefix: str,
    options: Simulation,
    sky_files: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    suffixes = ["sky.fits", "dirty.fits", "psf.fits"]
    suffixes += ["abundances.fits", "endmembers.csv"] * (kind == "halo")
    suffixes += ["sky.ecsv"] * bool(options.points)
    options = replace(options, snr=_PAPER_SNR[kind]) if options.snr is None else options
    layout = spiral_array() if options.layout is None else read_layout(options.layout)
    baselines, steps = math.comb(len(layout.positions), 2), _STEPS
    if options.ms:
        steps = int(np.clip(_MS_SAMPLES // (baselines * options.nchan), _LEAST_STEPS, _STEPS))
    steps = options.steps or steps
    _check_room(prefix, options, baselines * steps)
    images = [formats.open_cube(path).read(0, float, slice(1))[0] for path in sky_files]

    frequencies = skies.band_frequencies(options.nchan)
    declination = (
        layout.latitude if options.declination is None else np.radians(options.declination)
    )
    hour_angles = ((np.arange(steps) + 0.5) / steps - 0.5) * options.hours * np.pi / 12
    tracks = layout.tracks(hour_angles, declination)
    reach = np.abs(tracks[..., :2]).max(axis=-1) * frequencies.max() / speed_of_light * ARCSEC
    cell = options.cell or float((_FRINGE_WITH_POINTS if options.points else _FRINGE) / reach.max())
    if not np.any(reach * cell < 0.5) or options.imsize * cell * ARCSEC > 1:
        raise InputError(f"pixels of {cell:g} arcsec are too large for this array and image")
    outputs = formats.OutputSet(
        prefix,
        suffixes,
        inputs=map(Path, filter(None, [*sky_files, options.layout])),
        overwrite=overwrite,
        tables=["ms"] * options.ms,
    )
    sky = _SKIES[kind](options.imsize, options.nchan, np.random.default_rng(options.seed), images)
    points, indices = scatter_points(options.points, sky.cube, frequencies, options.seed)
    observed = observe(sky.cube, points, tracks, frequencies, cell, options)

    width = float(np.ptp(frequencies)) / max(options.nchan - 1, 1) or 2e6
    pointing = Centre(0.0, declination, observation={"OBJECT": kind})
    like = blank_cube(prefix, sky.cube.shape[1:], cell, pointing, frequencies, width)
    with outputs.writing() as staged:
        note = f"muffin simulate {kind}; noise rms {observed.noise:.6g}"
        _write_cubes(staged, like, replace(sky, cube=with_points(sky.cube, points)), observed, note)
        if options.points:
            _write_points(staged["sky.ecsv"], like, points, indices)
        if options.ms:
            gridder = Gridder(like.shape[1:], cell * ARCSEC, np.dtype(float))
            schedule = Schedule(layout, hour_angles, tracks, frequencies, width, pointing)
            samples = partial(_samples, gridder, schedule, sky.cube, points, observed, options.seed)
            write_measurement_set(staged["ms"], schedule, samples)
    logger.info(
        "wrote %s.{%s}: pixels of %.4g arcsec, noise rms %.4g",
        prefix,
        ",".join(outputs.paths),
        cell,
        observed.noise,
    )


def _check_room(prefix: str, options: Simulation, rows: int) -> None:
    pixels = options.imsize**2
    needed = (
        _BYTES_PER_VOXEL * pixels * (options.nchan + 8)
        + _BYTES_PER_SAMPLE * rows
        + _BYTES_PER_FLUX * options.points * (options.nchan + 8)
    )
    if needed > available_memory():
        raise InputError(f"that simulation needs about {needed / 1e9:,.1f} GB of memory")
    # The sky, the dirty cube and the PSF, and the abundances.
    planes = (3 if options.boundary == "periodic" else 6) * options.nchan + len(skies.COMPONENTS)
    size = 4 * pixels * planes + options.ms * measurement_set_size(rows, options.nchan)
    require_space(Path(prefix), size, "that simulation")


def _write_cubes(
    paths: dict[str, Path], like: formats.Cube, sky: skies.Sky, observed: Observed, note: str
) -> None:
    beams = [fit_beams(observed.psf, like.pixel_matrix)]
    formats.write_model(paths["sky.fits"], like, [sky.cube], [note])
    formats.write_image(paths["dirty.fits"], like, [observed.dirty], beams, [note])
    formats.write_image(
        paths["psf.fits"], resized(like, observed.psf.shape[1:]), [observed.psf], beams, [note]
    )
    if sky.endmembers is not None and sky.abundances is not None:
        write_maps(
            paths["abundances.fits"], like, sky.abundances, "Abundance", names=skies.COMPONENTS
        )
        write_endmembers(
            paths["endmembers.csv"], Endmembers(skies.COMPONENTS, sky.endmembers), like.frequencies
        )


def _write_points(path: Path, like: formats.Cube, points: Components, indices: np.ndarray) -> None:
    table = table_of(points)
    table["alpha"] = indices
    for name in ("x", "y", "flux", "alpha", *SHAPE):
        table[f"{name}_error"] = 0
    formats.write_components(path, like, [table])


def _samples(
    gridder: Gridder,
    schedule: Schedule,
    sky: np.ndarray,
    points: Components,
    observed: Observed,
    seed: int,
    band: int,
) -> np.ndarray:
    """Both parallel hands of every row, with the w term."""
    uvw = schedule.tracks.reshape(-1, 3) * schedule.frequencies[band] / speed_of_light
    noise = np.random.default_rng([seed, band, 1]).standard_normal((len(uvw), 4)).view(complex)
    values = gridder.predict(uvw, sky[band])
    values += point_visibilities(points, band, uvw, sky.shape[1], gridder.cell)
    # The conjugate goes with the baselines' direction, so that a seed keeps its image.
    return values[:, None] + 2**0.5 * observed.sample_noise[band] * noise.conj()
