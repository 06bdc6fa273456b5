"""From `Coordinates` to the WCS cards, and the table of frequencies, of a FITS file."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from muffin_task.errors import InputError
from muffin_task.formats.coordinates import STOKES_CODES, Cards, Coordinates, stokes_step
from muffin_task.formats.fits.coordinates import TABLE_WCS_KEY

_TABLE_NAME = "WCS-TAB"
_TABLE_COLUMN = "FREQ"
_COUNTING = {"CRVAL": 1.0, "CDELT": 1.0, "CRPIX": 1.0}


def coordinate_header(coordinates: Coordinates) -> fits.Header:
    """The WCS and observation cards."""
    spectral = coordinates.spectral
    shared = {} if coordinates.sky is None else _sky_cards(coordinates.sky)
    if "stokes" in coordinates.outer_axes:
        shared |= _numbered(_stokes_cards(coordinates.stokes), _number(coordinates, "stokes"))
    header = fits.Header(shared)
    if spectral.is_uneven:
        header.extend(_uneven_band_cards(coordinates, shared))
    elif "band" in coordinates.outer_axes:
        axis = spectral.axis_cards or {"CTYPE": "CHANNEL", **_COUNTING}
        header.update(_numbered(axis, _number(coordinates, "band")) | spectral.frame_cards)
    header.update(coordinates.observation)
    return header


def frequency_table(frequencies: np.ndarray) -> fits.BinTableHDU:
    """The look-up table of a FREQ-TAB axis."""
    count = len(frequencies)
    column = fits.Column(
        _TABLE_COLUMN, f"{count}D", "Hz", dim=f"(1,{count})", array=frequencies.reshape(1, -1, 1)
    )
    return fits.BinTableHDU.from_columns([column], name=_TABLE_NAME)


def _uneven_band_cards(coordinates: Coordinates, shared: Cards) -> fits.Header:
    """Band numbers on the primary axis, and the frequencies in an alternate WCS.

    With FREQ-TAB on the primary axis spectral-cube fails and casacore drops the whole WCS, and
    spectral-cube also refuses an axis that is not spectral. So the primary axis is of type FREQ
    but counts 1, 2, 3 Hz, which nobody can take for the real frequencies.
    """
    number = _number(coordinates, "band")
    frame = coordinates.spectral.frame_cards
    counting = {"CTYPE": "FREQ", **_COUNTING, "CUNIT": "Hz"}
    header = fits.Header(_numbered(counting | {"CNAME": "Band number, not frequency"}, number))
    if "SPECSYS" in frame:
        header["SPECSYS"] = frame["SPECSYS"]
    tabular = _numbered(counting | {"CTYPE": "FREQ-TAB"}, number)
    tabular |= {f"PS{number}_0": _TABLE_NAME, f"PS{number}_1": _TABLE_COLUMN}
    for keyword, value in (shared | tabular | frame).items():
        # VELREF is an AIPS card, which has no alternate form.
        if keyword != "VELREF":
            header[keyword + TABLE_WCS_KEY] = value
    header.add_comment(f"The bands are unevenly spaced: axis {number} only counts them. Their")
    header.add_comment(f"frequencies are in extension {_TABLE_NAME} (WCS '{TABLE_WCS_KEY}').")
    return header


def _sky_cards(sky: WCS) -> Cards:
    scales = sky.wcs.get_cdelt()
    matrix = sky.pixel_scale_matrix
    # CASA takes CDELT for the pixel size, so a scale held in CD or PC has to move there.
    if not np.isclose(abs(np.linalg.det(matrix / scales[:, None])), 1):
        scales = np.hypot(*matrix.T) * np.where(np.diag(matrix) < 0, -1, 1)
    cards: Cards = {}
    for axis in range(2):
        values = {
            "CTYPE": sky.wcs.ctype[axis],
            "CRVAL": sky.wcs.crval[axis],
            "CDELT": scales[axis],
            "CRPIX": sky.wcs.crpix[axis],
            "CUNIT": "deg",
        }
        cards |= _numbered(values, axis + 1)
    rotation = matrix / scales[:, None]
    if not np.allclose(rotation, np.eye(2), rtol=0, atol=1e-14):
        cards |= {f"PC{i + 1}_{j + 1}": value for (i, j), value in np.ndenumerate(rotation)}
    cards |= {f"PV{axis}_{number}": value for axis, number, value in sky.wcs.get_pv()}
    cards |= {"LONPOLE": sky.wcs.lonpole, "LATPOLE": sky.wcs.latpole}
    if sky.wcs.radesys:
        cards["RADESYS"] = sky.wcs.radesys
    if np.isfinite(sky.wcs.equinox):
        cards["EQUINOX"] = sky.wcs.equinox
    return cards


def _stokes_cards(names: tuple[str, ...]) -> Cards:
    step = stokes_step(names)
    if step is None:
        raise InputError(f"no FITS Stokes axis can list {', '.join(names)}")
    first = STOKES_CODES[names[0]]
    return {"CTYPE": "STOKES", "CRVAL": float(first), "CDELT": float(step), "CRPIX": 1.0}


def _number(coordinates: Coordinates, role: str) -> int:
    return 3 + coordinates.outer_axes.index(role)


def _numbered(cards: Cards, number: int) -> Cards:
    return {f"{stem}{number}": value for stem, value in cards.items()}
