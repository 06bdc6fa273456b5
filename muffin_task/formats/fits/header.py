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
    sky = coordinates.sky
    shared = dict(coordinates.plain_axis_cards) if sky is None else _sky_cards(sky)
    if "stokes" in coordinates.outer_axes:
        shared |= _numbered(_stokes_cards(coordinates.stokes), _number(coordinates, "stokes"))
    header = fits.Header(shared)
    frame = dict(spectral.frame_cards)
    if spectral.rest_frequency:
        frame["RESTFRQ"] = spectral.rest_frequency
    if spectral.frequencies is not None and spectral.is_uneven:
        number = _number(coordinates, "band")
        header.extend(_uneven_band_cards(spectral.frequencies, number, shared | frame))
    elif "band" in coordinates.outer_axes:
        axis = spectral.axis_cards or {"CTYPE": "CHANNEL", **_COUNTING}
        header.update(_numbered(axis, _number(coordinates, "band")))
    elif "RESTFRQ" in frame:
        # PyBDSF takes the frequency of a lone plane from this older spelling only.
        header["RESTFREQ"] = frame["RESTFRQ"]
    header.update(frame)
    if "RESTFRQ" in frame and not {"RESTFRQ", "RESTWAV"} & spectral.frame_cards.keys():
        header.comments["RESTFRQ"] = "none was given: the middle of the bands"
    header.update(coordinates.observation)
    return header


def frequency_table(frequencies: np.ndarray) -> fits.BinTableHDU:
    """The look-up table of a FREQ-TAB axis."""
    count = len(frequencies)
    column = fits.Column(
        _TABLE_COLUMN, f"{count}D", "Hz", dim=f"(1,{count})", array=frequencies.reshape(1, -1, 1)
    )
    return fits.BinTableHDU.from_columns([column], name=_TABLE_NAME)


def even_stand_in(frequencies: np.ndarray) -> tuple[float, float]:
    """The start and step of the widest even axis within the frequencies that has their mean."""
    mean, half = float(frequencies.mean()), (len(frequencies) - 1) / 2
    reach = min(mean - frequencies.min(), frequencies.max() - mean)
    step = float(np.copysign(reach / half, frequencies[-1] - frequencies[0])) if reach > 0 else 1.0
    return mean - half * step, step


def _uneven_band_cards(frequencies: np.ndarray, number: int, shared: Cards) -> fits.Header:
    """Approximate frequencies on the primary axis, and the true ones in an alternate WCS.

    With FREQ-TAB on the primary axis spectral-cube fails and casacore drops the whole WCS. The
    mean is kept because PyBDSF averages the bands, and takes that for the frequency.
    """
    start, step = even_stand_in(frequencies)
    even = {"CTYPE": "FREQ", "CRVAL": start, "CDELT": step, "CRPIX": 1.0, "CUNIT": "Hz"}
    header = fits.Header(_numbered(even | {"CNAME": "Approximate frequency"}, number))
    tabular = _numbered({"CTYPE": "FREQ-TAB", **_COUNTING, "CUNIT": "Hz"}, number)
    tabular |= {f"PS{number}_0": _TABLE_NAME, f"PS{number}_1": _TABLE_COLUMN}
    for keyword, value in (shared | tabular).items():
        # VELREF and CROTA are AIPS cards, which have no alternate form.
        if not keyword.startswith(("VELREF", "CROTA")):
            header[keyword + TABLE_WCS_KEY] = value
    header.add_comment(f"The bands are unevenly spaced: axis {number} is approximate. Their true")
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
    if np.isfinite(sky.wcs.lonpole):  # axes without a projection have none
        cards |= {"LONPOLE": sky.wcs.lonpole, "LATPOLE": sky.wcs.latpole}
    if sky.wcs.radesys:
        cards["RADESYS"] = sky.wcs.radesys
    if sky.wcs.name:
        cards["WCSNAME"] = sky.wcs.name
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
