"""A ring with a spectral gradient, observed with RASCIL's own functions."""

from typing import NamedTuple

import numpy as np
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.utils import iers

SIZE, STATIONS, TIMES = 64, 40, 6
MMCLEAN = {"algorithm": "mmclean", "scales": [0, 3, 6], "nmoment": 3, "gain": 0.1, "niter": 1000}
MMCLEAN |= {"fractional_threshold": 0.2}
FACETS = {"deconvolve_facets": 2, "deconvolve_overlap": 8, "deconvolve_taper": "tukey"}


class Ring(NamedTuple):
    visibilities: list
    blanks: list
    sky: np.ndarray

    def run(self, is_calibrated=True, **keywords):
        """The model and the residual of the continuum pipeline, or else of ICAL."""
        from rascil import workflows
        from rascil.processing_components import create_calibration_controls
        from rascil.workflows.rsexecute.execution_support.rsexecute import rsexecute

        pipeline = workflows.continuum_imaging_skymodel_list_rsexecute_workflow
        if not is_calibrated:
            pipeline = workflows.ical_skymodel_list_rsexecute_workflow
            controls = create_calibration_controls()
            controls["T"] |= {"first_selfcal": 1, "phase_only": True, "timeslice": "auto"}
            keywords |= {"calibration_context": "T", "controls": controls, "global_solution": True}
        copies = ([each.copy(deep=True) for each in part] for part in self[:2])
        options = {"context": "ng", "threads": 1, "nmajor": 6, "threshold": 1e-3} | keywords
        residuals, _, skies, *_ = rsexecute.compute(pipeline(*copies, **options), sync=True)
        images = [sky.image for sky in skies], [image for image, _ in residuals]
        return [np.array([image["pixels"].data[0, 0] for image in part]) for part in images]


def observe_ring(seed=0, phase_error=0.0):
    """``phase_error`` is each station's at each time, in degrees."""
    from rascil import processing_components as parts
    from rascil.data_models import Configuration, PolarisationFrame

    rng, stokes = np.random.default_rng(seed), {"polarisation_frame": PolarisationFrame("stokesI")}
    places = 450 * rng.uniform(0.03, 1, STATIONS) ** 2 * np.exp(2j * np.pi * rng.random(STATIONS))
    array = Configuration(
        name="LOW",
        location=EarthLocation(lon=116.76 * units.deg, lat=-26.82 * units.deg),
        names=[f"s{n}" for n in range(STATIONS)],
        mount=["XY"] * STATIONS,
        vp_type=["LOW"] * STATIONS,
        xyz=np.column_stack([places.real, places.imag, np.zeros(STATIONS)]),
        diameter=np.full(STATIONS, 35.0),
    )
    y, x = np.mgrid[-30:34, -35:29]
    ring = 0.01 * np.exp(-((np.hypot(y, x) - 9) ** 2) / 6) * (1 + 0.6 * np.cos(np.arctan2(y, x)))
    frequencies = np.linspace(1e8, 1.5e8, 6)
    sky = ring * (frequencies[:, None, None] / 1e8) ** (x / 20 - 0.8)
    gains = np.exp(1j * np.radians(phase_error) * rng.normal(size=(TIMES, STATIONS)))
    observed, blanks = [], []
    for hertz, plane in zip(frequencies, sky, strict=True):
        with iers.conf.set_temp("auto_download", False):
            vis = parts.create_blockvisibility(
                array,
                np.linspace(-0.7, 0.7, TIMES),
                np.array([hertz]),
                channel_bandwidth=np.array([1e6]),
                phasecentre=SkyCoord(15, -35, unit="deg"),
                weight=1.0,
                **stokes,
            )
        blank = parts.create_image_from_visibility(
            vis, npixel=SIZE, cellsize=7e-4, nchan=1, override_cellsize=False, **stokes
        )
        model = blank.copy(data={"pixels": plane[None, None]})
        vis = parts.predict_blockvisibility(vis, model, context="ng", threads=1)
        first, second = np.array(vis["baselines"].data.tolist()).T
        vis["vis"].data *= (gains[:, first] * gains[:, second].conj())[..., None, None]
        vis["vis"].data += 0.1 * (rng.normal(size=(*vis["vis"].shape, 2)) @ [1, 1j])
        observed.append(vis)
        blanks.append(blank)
    return Ring(observed, blanks, sky)
