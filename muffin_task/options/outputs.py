"""The options that say which files a command writes, and which it reads beside the data."""

import os
from dataclasses import dataclass, replace
from typing import Any

from muffin_task.errors import InputError
from muffin_task.options.kinds import (
    FILE,
    MASK_KEYWORDS,
    POSITIVE,
    SWITCH,
    TEXT,
    Kind,
    check_options,
    option,
)


def _parse_beam(value: Any) -> str | os.PathLike[str]:
    is_keyword = isinstance(value, str) and value.strip().lower() in MASK_KEYWORDS
    return value.strip().lower() if is_keyword else FILE.parse(value)


@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    overwrite: bool = option(False, SWITCH, "Replace output files, and a checkpoint, that exist.")
    beam: str = option(
        "fit",
        replace(TEXT, metavar="fit|common|SIZE"),
        "The restoring beam: fitted to each band, common to all, or given as 6arcsec or "
        "6arcsec,4arcsec,30deg.",
    )
    alpha: bool = option(False, SWITCH, "Also write maps of the spectral index and its error.")
    report: bool = option(False, SWITCH, "Also write a page of figures, PREFIX.report.html.")
    source_list: bool = option(
        False, SWITCH, "Also write the whole sky in WSClean's text format, as PREFIX.sources.txt."
    )
    pb: str | os.PathLike[str] | None = option(
        None,
        Kind("auto, none, or the name of a file", _parse_beam, "auto|none|FILE"),
        "The primary beam, for PREFIX.image.pbcor.fits and the true spectra: the telescope's, "
        "none, or a file. If not given, auto for a mosaic and otherwise none.",
    )
    single_dish: str | os.PathLike[str] | None = option(
        None, FILE, "A single dish's map of the field, which is deconvolved with the array's data."
    )
    single_dish_weight: float | None = option(
        None, POSITIVE, "A factor on the weight that the single dish's noise gives it."
    )
    mfs: bool = option(False, SWITCH, "Also write the continuum image, PREFIX.mfs.fits.")
    save_mask: bool = option(
        False, SWITCH, "Also write PREFIX.mask.fits: where the model was allowed to have flux."
    )
    errors: bool = option(
        False,
        SWITCH,
        "Also write PREFIX.error.fits, the 1σ error of the model at the restoring beam. The run "
        "takes about three times as long.",
    )
    regions: str | os.PathLike[str] | None = option(
        None,
        FILE,
        "CRTF or DS9 regions, whose fluxes and spectral indices go to PREFIX.regions.ecsv with "
        "their errors. It turns on errors.",
    )

    def __post_init__(self) -> None:
        check_options(self)
        if self.single_dish_weight is not None and self.single_dish is None:
            raise InputError("single_dish_weight has no effect without single_dish")
        object.__setattr__(self, "errors", self.errors or self.regions is not None)

    @property
    def pb_file(self) -> str | os.PathLike[str] | None:
        return None if self.pb in MASK_KEYWORDS else self.pb
