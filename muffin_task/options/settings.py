"""Every option of a deconvolution, with its default, its meaning and its check."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from muffin_task.errors import InputError
from muffin_task.options.kinds import (
    COUNT,
    CUBE,
    FLUX,
    FOLDER,
    MASK,
    MASK_KEYWORDS,
    NOISE,
    NON_NEGATIVE,
    POSITIVE,
    SWITCH,
    WHOLE,
    ArrayOrFile,
    check_options,
    choice,
    names_of,
    number,
    option,
    refuse_unknown,
    several,
)

DAUBECHIES = tuple(f"db{order}" for order in range(1, 9))
BASES = (*DAUBECHIES, "dirac", "iuwt")
DECONVOLVERS = ("muffin", "msmfs", "radler")
CUBE_OPTIONS = ("mask", "start_model", "truth")
# These say how a run is carried out, and leave its result alone.
_PRACTICAL = ("threads", "ranks", "checkpoint", "checkpoint_every", "resume")
_SIGNED_POLARISATIONS = frozenset({"Q", "U", "V", "RL", "LR", "XY", "YX"})
_MUFFIN, _MSMFS, _CLEANS = ("muffin",), ("msmfs",), ("msmfs", "radler")


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings:
    """The options of `deconvolve` and of ``muffin deconvolve``; docs/options.md lists them.

    Values are checked on creation, and may be given as the command line spells them.
    """

    deconvolver: str = option(
        "muffin",
        choice(*DECONVOLVERS),
        "MUFFIN, or for comparison MS-MFS or WSClean's multiscale CLEAN.",
    )
    mu: float | None = option(
        None,
        NON_NEGATIVE,
        "Weight of the spatial prior in the paper's cost. Tuned if not given.",
        _MUFFIN,
    )
    gamma: float | None = option(
        None,
        NON_NEGATIVE,
        "Weight of the spectral prior in the paper's cost. Tuned if not given.",
        _MUFFIN,
    )
    niter: int | None = option(
        None,
        COUNT,
        "The most iterations of a minor cycle, not counting MUFFIN's survey. If not given, 1000, "
        "and for radler 100000.",
    )
    threshold: float = option(
        0.0,
        FLUX,
        "CLEAN stops, and no cycle follows, once the residual peaks below this: in the mean of "
        "the bands for CLEAN, and in every band for MUFFIN. "
        "A plain number is in the dirty cube's unit.",
    )
    nsigma: float | None = option(
        None, POSITIVE, "A threshold in units of that residual's robust rms."
    )
    tol: float = option(
        3e-3,
        NON_NEGATIVE,
        "Stop once the model moves by less than this part of its norm in 10 to 25 iterations, and "
        "the residual is as steady. 0 runs all of niter.",
        _MUFFIN,
    )
    solver: str = option(
        "fast",
        choice("fast", "paper"),
        "'paper' is Algorithm 1: the same minimiser, far slower.",
        _MUFFIN,
    )
    boundary: str = option(
        "linear",
        choice("linear", "periodic"),
        "How the PSF meets the image's edge. 'periodic' suits only simulations made that way.",
    )
    noise_model: str = option(
        "auto",
        choice("auto", "white", "interferometer"),
        "Whether the noise is independent between pixels, or correlated like the PSF.",
        _MUFFIN,
    )
    noise: tuple[float, ...] | None = option(
        None,
        NOISE,
        "The rms of the noise, for all bands or for each. A plain number is in the dirty cube's "
        "unit. Measured if not given.",
        _MUFFIN,
    )
    bases: Sequence[str] = option(
        DAUBECHIES,
        several(
            choice(*BASES),
            f"a list without repeats from {', '.join(BASES)}",
            "NAME[,NAME...]",
            distinct=True,
        ),
        "The spatial dictionary: any of db1 to db8, dirac (pixels) and iuwt.",
        _MUFFIN,
    )
    mask: ArrayOrFile = option(
        "auto",
        MASK,
        "Where the model may have flux: found from the data, everywhere, where an image is not 0, "
        "or within CRTF or DS9 regions, as a file or as text.",
    )
    positivity: bool = option(
        True,
        SWITCH,
        "Keep the model from going negative. Never applied to a file's Stokes Q, U or V.",
        _MUFFIN,
    )
    reweighting: str = option(
        "auto",
        choice("auto", "none", "paper", "local"),
        "Weights that ease the priors on bright emission: none, the paper's α and β, or local "
        "ones for each pixel and wavelet. 'auto' is local, or none when mu or gamma is given.",
        _MUFFIN,
    )
    components: str = option(
        "auto",
        choice("auto", "none"),
        "Fit compact sources, as points and Gaussians, beside the diffuse cube. 'none' is the "
        "paper's model, as is 'auto' under the options that reproduce the paper.",
        _MUFFIN,
    )
    start_model: ArrayOrFile | None = option(
        None, CUBE, "A model in flux per pixel to start from. The result includes it."
    )
    tuning: str = option(
        "auto",
        choice("auto", "paper", "none"),
        "How mu and gamma are found: by steps that size themselves, by the paper's plain gradient "
        "steps, or not at all, which keeps the starting values.",
        _MUFFIN,
    )
    start_mu: float | None = option(
        None, POSITIVE, "Where the tuning of mu starts. Scaled to the noise if not given.", _MUFFIN
    )
    start_gamma: float | None = option(
        None,
        POSITIVE,
        "Where the tuning of gamma starts. Scaled to the noise if not given.",
        _MUFFIN,
    )
    tuning_steps: tuple[float, float] | None = option(
        None,
        several(POSITIVE, "two numbers above 0", "X,X", range(2, 3)),
        "The gradient steps for mu and gamma under tuning 'paper'. If not given, those that first "
        "change each weight by a tenth.",
        _MUFFIN,
    )
    seed: int = option(0, WHOLE, "Seed of the made-up noise in the survey, tuning and errors.")
    truth: ArrayOrFile | None = option(
        None,
        CUBE,
        "The true sky of a simulation. It only adds SNR and WMSE to the history.",
        _MUFFIN,
    )
    sigma: float | None = option(
        None,
        POSITIVE,
        "The dual step of solver 'paper'. If not given, the paper's 10 when mu and gamma are, "
        "and otherwise scaled to the data.",
        _MUFFIN,
    )
    tau: float | None = option(
        None, POSITIVE, "The primal step of solver 'paper'. 0.9 of its bound if not given.", _MUFFIN
    )
    scales: tuple[float, ...] = option(
        (0, 3, 10, 30),
        several(NON_NEGATIVE, "widths in pixels, without repeats", "X[,X...]", distinct=True),
        "The full widths of MS-MFS's components, in pixels.",
        _MSMFS,
    )
    nterms: int = option(
        3,
        number(1, whole=True, most=8),
        "The number of CLEAN's Taylor terms in frequency.",
        _CLEANS,
    )
    lines: bool = option(
        False,
        SWITCH,
        "Part the lines from the continuum, and write both with a mask and moment maps.",
        _MUFFIN,
    )
    gain: float = option(0.7, number(0, inclusive=False, most=1), "MS-MFS's loop gain.", _MSMFS)
    fractional_threshold: float = option(
        0.001, number(0, most=1), "MS-MFS stops at this part of the first peak.", _MSMFS
    )
    threads: int | None = option(
        None, COUNT, "Threads on each rank. If not given, the ranks share the available cores."
    )
    ranks: int | None = option(
        None, COUNT, "MPI ranks to start on this machine and share the bands among."
    )
    checkpoint: str | os.PathLike[str] | None = option(
        None,
        FOLDER,
        "Where the state is saved on SIGTERM or Ctrl-C. The command's default is "
        "PREFIX.checkpoint.",
    )
    checkpoint_every: int | None = option(
        None, COUNT, "Save the state also after every so many iterations."
    )
    resume: bool = option(
        False, SWITCH, "Carry on from the checkpoint, with the same data and settings."
    )
    precision: str = option(
        "float32", choice("float32", "float64"), "Precision of the arithmetic and of the results."
    )

    def __post_init__(self) -> None:
        if self.mask is None:
            object.__setattr__(self, "mask", "none")
        check_options(self)
        self._refuse_idle_options()

    @property
    def iteration_limit(self) -> int:
        return self.niter or (100_000 if self.deconvolver == "radler" else 1000)

    @property
    def tuned(self) -> tuple[str, ...]:
        """Which of "mu" and "gamma" are tuned."""
        free = tuple(name for name in ("mu", "gamma") if getattr(self, name) is None)
        return () if self.tuning == "none" else free

    @property
    def applied_reweighting(self) -> str:
        """``reweighting``, with "auto" resolved. A given weight means the paper's plain cost."""
        if self.reweighting != "auto":
            return self.reweighting
        return "local" if self.mu is None and self.gamma is None else "none"

    @property
    def has_components(self) -> bool:
        """Not under the options that reproduce the paper."""
        is_papers = self.solver == "paper" or self.boundary == "periodic"
        return self.components == "auto" and self.applied_reweighting == "local" and not is_papers

    @property
    def decisive(self) -> dict[str, Any]:
        """The options on which the result depends, with "given" for a cube."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _PRACTICAL}
        for name in CUBE_OPTIONS:
            if isinstance(values[name], np.ndarray) or file_of(values[name]):
                values[name] = "given"
        return values

    def for_polarisation(self, name: str) -> "Settings":
        signed = name in _SIGNED_POLARISATIONS and self.deconvolver == "muffin"
        return replace(self, positivity=False) if signed else self

    def _refuse_idle_options(self) -> None:
        """An option that would be ignored shows a misunderstanding."""
        for entry in fields(self):
            value, only = getattr(self, entry.name), entry.metadata["only"]
            if (
                only
                and self.deconvolver not in only
                and (isinstance(value, np.ndarray) or value != entry.default)
            ):
                raise InputError(
                    f"{entry.name} has no effect with deconvolver {self.deconvolver!r}"
                )
        for name in ("start_model", "truth"):
            if isinstance(value := getattr(self, name), str) and file_of(value) is None:
                raise InputError(f"{name} must be {CUBE.description}, not {value!r}")
        conflicts = {
            "start_mu has no effect when mu is given": self.start_mu and self.mu is not None,
            "start_gamma has no effect when gamma is given": (
                self.start_gamma and self.gamma is not None
            ),
            "tuning_steps needs tuning 'paper'": self.tuning_steps and self.tuning != "paper",
            "sigma and tau need solver 'paper'": (
                (self.tau or self.sigma) and self.solver != "paper"
            ),
        }
        for message, arises in conflicts.items():
            if arises:
                raise InputError(message)


def with_options(settings: Settings | None, options: Mapping[str, Any]) -> Settings:
    """``settings``, or the defaults, changed by keyword options."""
    refuse_unknown(options, names_of(Settings))
    if not isinstance(settings, Settings | None):
        raise InputError(f"settings must be a Settings object, not {type(settings).__name__}")
    return replace(settings or Settings(), **options)


def settings_for(deconvolver: str, options: Mapping[str, Any]) -> Settings:
    """From options meant for several deconvolvers, leaving out those that this one lacks."""
    foreign = {
        f.name for f in fields(Settings) if deconvolver not in (f.metadata["only"] or DECONVOLVERS)
    }
    own = {name: value for name, value in options.items() if name not in foreign}
    return with_options(None, own | {"deconvolver": deconvolver})


def file_of(value: ArrayOrFile | None) -> str | os.PathLike[str] | None:
    """The file or regions that a mask or model names, unless it is an array or a keyword."""
    return None if isinstance(value, np.ndarray) or value in MASK_KEYWORDS else value
