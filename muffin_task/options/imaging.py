"""The options that say which visibilities are imaged, and how."""

from dataclasses import dataclass, replace

from muffin_task.errors import InputError
from muffin_task.options.imaging_kinds import (
    COLUMN,
    DIRECTIONS,
    FRAMES,
    FREQUENCY,
    INTERVAL,
    SELECTION,
    START,
    STOKES,
    TAPER,
    WIDTH,
)
from muffin_task.options.kinds import (
    ANGLE,
    COUNT,
    NON_NEGATIVE,
    SWITCH,
    TEXT,
    WHOLE,
    check_options,
    choice,
    number,
    option,
    several,
)

Selected = str | tuple[str, ...] | None


@dataclass(frozen=True, kw_only=True)
class Imaging:
    imsize: tuple[int, ...] = option(
        (512,),
        several(
            number(8, whole=True), "one or two whole numbers of at least 8", "N[,N]", range(1, 3)
        ),
        "Pixels on a side, or the width and the height. If not given, it covers the primary beam "
        "up to 512, and grows to hold the bright sources.",
    )
    cell: float | None = option(
        None,
        ANGLE,
        "The pixel size, such as 0.2mas. If not given, at most a third of the beam and of the "
        "finest fringe.",
    )
    nchan: int | None = option(
        None,
        COUNT,
        "Bands, each a group of channels. If not given, as many as the data fill up to 8, or "
        "all channels where the data are those of a line.",
    )
    weighting: str = option(
        "briggs",
        choice("natural", "uniform", "briggs", "briggsbwtaper"),
        "The visibilities' weights. briggsbwtaper gives a line cube about its continuum's beam.",
    )
    robust: float | None = option(
        None,
        number(-5, most=5),
        "Briggs's robustness, from -2 (uniform) to 2 (natural). 0 if not given.",
    )
    field: Selected = option(
        None, SELECTION, "Fields by number or name, such as 0, 2~4,3C286 or M51*. All if not given."
    )
    spw: Selected = option(
        None,
        SELECTION,
        "Spectral windows and channels, such as 0,2~3, 0:4~59 or *:1.4~1.5GHz. All if not given.",
    )
    uvrange: Selected = option(
        None, SELECTION, "Baseline lengths, such as 0.1~50klambda, >100m or <20km."
    )
    data_column: str | None = option(
        None,
        replace(TEXT, metavar="NAME"),
        "If not given, CORRECTED_DATA where there is one, and otherwise DATA.",
    )
    nmajor: int = option(
        10, WHOLE, "The most major cycles. 0 makes only the dirty cube and the PSF."
    )
    cache: float = option(
        1000.0,
        NON_NEGATIVE,
        "Megabytes of visibilities that each rank holds. The rest go to a temporary file.",
    )
    save_model: bool = option(False, SWITCH, "Write the model's visibilities to MODEL_DATA.")
    timerange: Selected = option(
        None, SELECTION, "Times, such as 09:14:00~09:54:00 or >2024/03/01/22:30:00."
    )
    scan: Selected = option(None, SELECTION, "Scans, such as 3,5~9.")
    antenna: Selected = option(
        None, SELECTION, "Antennas or baselines, such as ea01,ea02, ea01&ea02 or !ea05."
    )
    intent: Selected = option(None, SELECTION, "Purposes of the scans, such as *TARGET*.")
    taper: str | None = option(
        None,
        TAPER,
        "Weigh down long baselines, as by smoothing with 10arcsec or 10arcsec,5arcsec,30deg, or to "
        "half at 50klambda.",
    )
    phasecenter: str | None = option(
        None,
        TEXT,
        "The image's centre: a field, or such as 'J2000 19h59m28.5 +40d44m01.5'. If not given, the "
        "middle of the selected fields.",
    )
    stokes: str = option("I", STOKES, "The Stokes parameters to image.")
    restfreq: float | None = option(
        None, FREQUENCY, "The rest frequency of a line cube. If not given, the data's own."
    )
    outframe: str | None = option(
        None, choice(*FRAMES), "The frame of a line cube's frequencies. LSRK if not given."
    )
    start: str | None = option(
        None, START, "The first channel of a line cube, such as 10, 1.42GHz or -50km/s."
    )
    width: str | None = option(
        None, WIDTH, "The channel width of a line cube, such as 2, 1MHz or 5km/s."
    )
    outlier_rejection: bool = option(
        True,
        SWITCH,
        "Give no weight to visibilities that the model misses by far more than their neighbours.",
    )
    outside_sources: bool = option(
        True,
        SWITCH,
        "Find bright sources outside the image, to the primary beam's first sidelobe, and subtract "
        "them.",
    )
    outside_at: tuple[str, ...] | None = option(
        None,
        DIRECTIONS,
        "Also look for such sources near these places, such as 'J2000 19h59m28.5 +40d44m01.5'. "
        "Semicolons part several.",
    )
    selfcal: bool = option(
        False, SWITCH, "Solve for the antennas' gains between major cycles, and remove them."
    )
    selfcal_interval: float | None = option(
        None,
        INTERVAL,
        "The time for each gain, such as 30s or 5min; int for each integration, inf for all. If "
        "not given, the one whose gains predict the data best.",
    )
    save_corrected: str | None = option(
        None, COLUMN, "Write the self-calibrated visibilities to a new column of that name."
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.robust is not None and not self.weighting.startswith("briggs"):
            raise InputError(f"robust has no effect with weighting {self.weighting!r}")
        for name in ("selfcal_interval", "save_corrected"):
            if getattr(self, name) is not None and not self.selfcal:
                raise InputError(f"{name} has no effect without selfcal")
        if self.selfcal and self.nmajor < 2:
            raise InputError("selfcal works between major cycles, so nmajor must be at least 2")

    @property
    def is_line_cube(self) -> bool:
        """Whether its channels are an even grid, on which the Doppler shift is followed."""
        return any((self.restfreq, self.outframe, self.start, self.width))

    @property
    def is_banded(self) -> bool:
        """Whether any option says which bands are wanted."""
        return self.nchan is not None or self.is_line_cube

    @property
    def shape(self) -> tuple[int, int]:
        return self.imsize[-1], self.imsize[0]
