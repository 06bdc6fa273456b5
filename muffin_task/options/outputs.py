"""The options that say which files a command writes."""

import os
from dataclasses import dataclass, replace

from muffin_task.options.kinds import FILE, SWITCH, TEXT, check_options, option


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
        False, SWITCH, "Also write the components in WSClean's text format, as PREFIX.sources.txt."
    )
    pb: str | os.PathLike[str] | None = option(
        None, FILE, "A primary beam, by which PREFIX.image.pbcor.fits is corrected."
    )

    def __post_init__(self) -> None:
        check_options(self)
