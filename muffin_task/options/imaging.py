"""The options that say which visibilities are imaged, and how."""

from dataclasses import dataclass, replace

from muffin_task.errors import InputError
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


@dataclass(frozen=True, kw_only=True)
class Imaging:
    imsize: tuple[int, ...] = option(
        (512,),
        several(
            number(8, whole=True), "one or two whole numbers of at least 8", "N[,N]", range(1, 3)
        ),
        "Pixels on a side, or the width and the height.",
    )
    cell: float | None = option(
        None,
        ANGLE,
        "The pixel size, such as 0.2mas. If not given, about a third of the finest fringe.",
    )
    nchan: int | None = option(
        None,
        COUNT,
        "Bands, each a group of channels. If not given, 8, or as many as there are channels.",
    )
    weighting: str = option(
        "briggs", choice("natural", "uniform", "briggs"), "The visibilities' weights."
    )
    robust: float | None = option(
        None,
        number(-5, most=5),
        "Briggs's robustness, from -2 (uniform) to 2 (natural). 0 if not given.",
    )
    field: str | None = option(
        None, TEXT, "Fields by number or name, such as 0 or 2~4,3C286. All if not given."
    )
    spw: str | None = option(
        None, TEXT, "Spectral windows and channels, such as 0,2~3 or 0:4~59. All if not given."
    )
    uvrange: str | None = option(
        None, TEXT, "Baseline lengths, such as 0.1~50klambda, >100m or <20km."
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

    def __post_init__(self) -> None:
        check_options(self)
        if self.robust is not None and self.weighting != "briggs":
            raise InputError(f"robust has no effect with weighting {self.weighting!r}")

    @property
    def shape(self) -> tuple[int, int]:
        return self.imsize[-1], self.imsize[0]
