"""The options of ``muffin simulate``."""

from dataclasses import dataclass

from muffin_task.errors import InputError
from muffin_task.options.kinds import (
    ANGLE,
    COUNT,
    FILE,
    SWITCH,
    WHOLE,
    check_options,
    choice,
    number,
    option,
)


@dataclass(frozen=True, kw_only=True)
class Simulation:
    imsize: int = option(256, number(16, whole=True), "Pixels on a side.")
    nchan: int = option(256, COUNT, "Bands from 950 to 1460 MHz.")
    points: int = option(
        0, WHOLE, "Unresolved sources to add between the pixels. PREFIX.sky.ecsv lists them."
    )
    snr: float | None = option(
        None,
        number(-100, most=200),
        "Of the dirty cube, in dB. If not given, 20 for galaxy-hi and 40 for halo.",
    )
    noise_model: str = option(
        "white",
        choice("white", "interferometer"),
        "Noise added to the pixels, or to the visibilities.",
    )
    boundary: str = option(
        "linear",
        choice("linear", "periodic"),
        "Linear convolution with a PSF of twice the size, or the paper's periodic one.",
    )
    layout: str | None = option(
        None,
        FILE,
        "Antenna positions: a table of X, Y, Z, or a CASA .cfg file. If not given, 197 dishes like "
        "SKA1-MID.",
    )
    hours: float = option(8.0, number(0, most=24), "The length of the observation.")
    steps: int | None = option(
        None, COUNT, "Times at which it is sampled. If not given, 96, or fewer for a large --ms."
    )
    declination: float | None = option(
        None, number(-90, most=90), "In degrees. The array's latitude if not given."
    )
    cell: float | None = option(
        None,
        ANGLE,
        "The pixel size. If not given, half the finest fringe, or a third with --points.",
    )
    robust: float = option(-1.0, number(-5, most=5), "Briggs's robustness.")
    seed: int = option(0, WHOLE, "Seed of the sky and the noise.")
    ms: bool = option(False, SWITCH, "Also write the observation as PREFIX.ms.")

    def __post_init__(self) -> None:
        check_options(self)
        if self.points and self.boundary == "periodic":
            raise InputError("points lie between the pixels, so they need boundary 'linear'")
