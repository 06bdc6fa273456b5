"""What a deconvolution returns."""

from dataclasses import dataclass, field
from typing import Any, TypedDict, cast

import numpy as np

from muffin_task.deconvolution.component_table import blank_table

LINE_CUBES = ("line", "line_mask", "diffuse_continuum")


class Record(TypedDict):
    """One iteration. What is measured only now and then is None in between."""

    iteration: int  # from 1
    stage: str  # "tuning" or "solving"
    cycle: int  # the major cycle, from 1
    mu: float | None
    gamma: float | None
    change: float | None  # of the model in this iteration, relative to its norm
    flux: float  # of the model, mean over the bands
    residual_rms: float | None
    peak_residual: float | None  # of the mean over the bands; CLEAN only
    risk: float | None
    risk_gradient_mu: float | None
    risk_gradient_gamma: float | None
    snr: float | None  # dB
    wmse: float | None


def new_record(iteration: int, stage: str, **measured: Any) -> Record:
    known = {"iteration": iteration, "stage": stage, "cycle": 1, **measured}
    return cast(Record, dict.fromkeys(Record.__annotations__) | known)


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Values are in the units of the dirty cube and the PSF as given.

    Attributes
    ----------
    model
        ``(band, y, x)``, the whole sky in flux per pixel. A component that lies between pixels is
        drawn with a small kernel of both signs.
    diffuse
        The model without the components: under positivity it has no negative pixel.
    components
        A record array with a row for each compact source: ``x``, ``y``, ``ra``, ``dec``, ``flux``
        by band, ``alpha``, ``major``, ``minor`` and ``angle``, each with its ``_error``.
        Those marked ``outside`` lie beyond the image, and are in no cube.
    residual
        The dirty cube minus the model convolved with the PSF; NaN where data are missing.
    history
        One dictionary for each iteration.
    stop_reason
        ``"converged"``, ``"niter"``, ``"no_emission"``, or the name of the limit that was met.
    deconvolver
        Its name. Under CLEAN, ``mu``, ``gamma``, ``reweighting`` and ``noise_model`` are None.
    mu, gamma
        The weights of the priors, as given or tuned.
    reweighting, noise_model
        What ``"auto"`` stood for.
    noise, band_weights
        For each band, its rms and the weight of its data; NaN and 0 in a flagged band.
    support
        ``(band, y, x)``, true where diffuse flux was allowed.
    survey_iterations
        Those spent on the first estimate, which the history leaves out.
    cycles
        One dictionary for each major cycle, if there were any.
    timings
        Seconds by stage.
    peak_sigma
        The largest magnitude in the band-averaged residual, in units of that image's noise.
    thermal_ratio
        That noise over the thermal one, where the visibilities tell it.
    warnings
        What is wrong or doubtful about the result, and what to try.
    error
        If ``errors`` were asked for, the 1σ error of the model convolved with the restoring beam.
    regions
        If ``regions`` were given, a record array with each one's ``name``, ``flux`` by band and
        ``alpha``, each with its ``_error``.
    outliers
        If visibilities could lose their weight: how many ``samples`` did, their ``share``, and the
        ``antennas``, ``times`` and ``channels`` that lost most of theirs.
    selfcal, antenna_gains
        After self-calibration: the ``terms`` of the gains of each ``set``, and a record array of
        the gains themselves.
    single_dish
        With one: its map's ``noise`` for a point, its PSF's ``weight`` beside the array's, and the
        ``flux_ratio`` of the two with its ``_error``.
    line, line_mask
        Under ``lines``, the part of ``model`` that is no continuum, and where it stands out.
    diffuse_continuum, component_continuum
        Under ``lines``, the smooth part of ``diffuse``, and of each component's ``flux``.
    """

    model: np.ndarray = field(repr=False)
    residual: np.ndarray = field(repr=False)
    history: list[Record] = field(repr=False)
    stop_reason: str
    deconvolver: str
    mu: float | None = None
    gamma: float | None = None
    reweighting: str | None = None
    noise_model: str | None = None
    noise: np.ndarray = field(repr=False)
    band_weights: np.ndarray = field(repr=False)
    support: np.ndarray = field(repr=False)
    survey_iterations: int = 0
    cycles: list[dict[str, Any]] = field(default_factory=list, repr=False)
    timings: dict[str, float]
    diffuse: np.ndarray = field(default=None, repr=False)  # type: ignore[arg-type]
    components: np.recarray = field(default=None, repr=False)  # type: ignore[arg-type]
    peak_sigma: float | None = None
    thermal_ratio: float | None = None
    warnings: list[str] = field(default_factory=list)
    error: np.ndarray | None = field(default=None, repr=False)
    regions: np.recarray | None = field(default=None, repr=False)
    outliers: dict[str, Any] | None = field(default=None, repr=False)
    selfcal: list[dict[str, Any]] | None = field(default=None, repr=False)
    antenna_gains: np.recarray | None = field(default=None, repr=False)
    single_dish: dict[str, Any] | None = field(default=None, repr=False)
    line: np.ndarray | None = field(default=None, repr=False)
    line_mask: np.ndarray | None = field(default=None, repr=False)
    diffuse_continuum: np.ndarray | None = field(default=None, repr=False)
    component_continuum: np.ndarray | None = field(default=None, repr=False)
    _findings: dict[str, Any] = field(default_factory=dict, repr=False)  # see `Snapshot`

    def __post_init__(self) -> None:
        if self.diffuse is None:
            object.__setattr__(self, "diffuse", self.model)
        if self.components is None:
            object.__setattr__(self, "components", blank_table(0, len(self.noise)))


def cubes_of(result: Result) -> dict[str, np.ndarray]:
    """Those of which a rank holds only its own bands."""
    names = ("model", "diffuse", "residual", "support", "error", *LINE_CUBES)
    return {name: cube for name in names if (cube := getattr(result, name)) is not None}


@dataclass(frozen=True, eq=False, kw_only=True)
class ImageResult(Result):
    """A `Result` whose residual is that of the visibilities.

    Attributes
    ----------
    image, dirty, psf
        The restored cube, the dirty cube, and the PSF at twice their size.
    frequencies, cell
        Of the bands in Hz, and the pixel size in arcseconds.
    stokes, other_planes
        Which Stokes parameter this is, and the results for the others by their letters.
    pb
        The primary beam, if there is one. The cubes show the sky times this, and ``components``
        the true sky.
    mfs
        The continuum image, if it was asked for.
    continuum_image, line_image, moments
        Under ``lines``, the restored continuum, the restored cube without it, and its moments 0 to
        2 within ``line_mask``.
    """

    image: np.ndarray = field(repr=False)
    dirty: np.ndarray = field(repr=False)
    psf: np.ndarray = field(repr=False)
    frequencies: np.ndarray = field(repr=False)
    cell: float
    stokes: str = "I"
    other_planes: dict[str, "ImageResult"] = field(default_factory=dict, repr=False)
    pb: np.ndarray | None = field(default=None, repr=False)
    mfs: np.ndarray | None = field(default=None, repr=False)
    continuum_image: np.ndarray | None = field(default=None, repr=False)
    line_image: np.ndarray | None = field(default=None, repr=False)
    moments: np.ndarray | None = field(default=None, repr=False)
