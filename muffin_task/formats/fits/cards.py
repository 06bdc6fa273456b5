"""FITS header cards: which ones carry over to new images, and text that is safe in them."""

import math
import re
import unicodedata

from muffin_task.formats.coordinates import Cards

_LEGAL_KEYWORD = re.compile(r"[A-Z0-9_-]{1,8}")
_NOT_CARRIED_OVER = re.compile(
    r"""
    # The structure of the file
    SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|EXTNAME|EXTVER|EXTLEVEL|[PG]COUNT|GROUPS|BLOCKED
    |INHERIT|NEXTEND|LONGSTRN|CONTINUE|END|CHECKSUM|DATASUM|COMMENT|HISTORY
    # The old pixels, and the program that made them
    |BSCALE|BZERO|BLANK|BUNIT|BTYPE|DATAM(IN|AX)|BMAJ|BMIN|BPA|CASAMBM|RMS|NOISE|NITERS?
    |DATE|ORIGIN|IMAGENME|WSC.*|MPIPROCS|CHNCHNKS|MEMREQ|MEMAVAIL
    # Coordinates, which are written afresh
    |(CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|CNAME|CRDER|CSYER)\d+[A-Z]?
    |(PC|CD|PV|PS)\d+(_\d+)?[A-Z]?|PROJP\d+|[AB]P?_(ORDER|DMAX|\d+_\d+)|(CP|CQ)DIS.*|D[PQ]\d.*
    |(WCSAXES|WCSNAME|LONPOLE|LATPOLE|RADESYS|EQUINOX|RESTFRQ|RESTWAV|SPECSYS)[A-Z]?
    |RADECSYS|EPOCH|RESTFREQ|VELREF|ALTRVAL|ALTRPIX
    """,
    re.VERBOSE,
)


def observation_cards(cards: Cards) -> Cards:
    """Select the cards that describe the observation, as opposed to one file or its pixels."""
    return {
        keyword: header_text(value) if isinstance(value, str) else value
        for keyword, value in cards.items()
        if _LEGAL_KEYWORD.fullmatch(keyword)
        and not _NOT_CARRIED_OVER.fullmatch(keyword)
        and (isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)))
    }


def header_text(text: str) -> str:
    """Reduce text to the printable ASCII that FITS allows: é becomes e, other signs become ?."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^ -~]", "?", re.sub(r"\s", " ", "".join(letters)))
