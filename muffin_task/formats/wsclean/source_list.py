"""Components in the text format of WSClean's ``-save-source-list``, which DP3 reads too."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from muffin_task.errors import InputError
from muffin_task.formats.brightness import janskys_per_flux
from muffin_task.formats.cube import Cube
from muffin_task.formats.directions import equatorial_frame, located

logger = logging.getLogger(__name__)

_HEADER = (
    "Format = Name, Type, Ra, Dec, I, SpectralIndex, LogarithmicSI, ReferenceFrequency='{}', "
    "MajorAxis, MinorAxis, Orientation"
)
_MOST_TERMS = 8  # which follow a power law over an octave to a part in a million
_POOR_FIT = 3  # errors, rms over the bands
_DECIMALS = 8  # of a second; VLBI measures microarcseconds


class _Spectrum(NamedTuple):
    terms: list[float]  # the flux at the reference frequency, and the rest
    is_power_law: bool
    misfit: float  # rms, in units of the errors


def check_source_list(like: Cube) -> None:
    for missing, what in (
        (equatorial_frame(like.coordinates.sky) is None, "equatorial or Galactic coordinates"),
        (like.frequencies is None, "frequencies"),
        ("I" not in like.stokes, "Stokes I"),
        (janskys_per_flux(like.unit) is None, f"a unit such as Jy/beam in place of {like.unit}"),
    ):
        if missing:
            raise InputError(f"source_list needs {what}, which {like.name} lacks")


def write_source_list(path: Path, like: Cube, planes: Sequence[np.recarray]) -> None:
    """Stokes I, of the components of each Stokes plane. The cube has passed the check."""
    scale = janskys_per_flux(like.unit)
    assert like.frequencies is not None and scale is not None
    table = located(planes[like.stokes.index("I")], like.coordinates.sky)
    reference = float(like.frequencies.mean())
    spectra = [
        _fit(like.frequencies / reference, scale * row.flux, scale * row.flux_error, row.alpha)
        for row in table
    ]
    lines = [_HEADER.format(reference)]
    for number, (ra, dec, spectrum) in enumerate(zip(*_j2000(table, like), spectra, strict=True)):
        flux, *rest = spectrum.terms
        place = _sexagesimal(ra / 15, ":"), ("-" if dec < 0 else "") + _sexagesimal(abs(dec), ".")
        form = f"[{','.join(map(str, rest))}]", str(spectrum.is_power_law).lower()
        lines.append(",".join([f"s0c{number},POINT", *place, str(flux), *form, f"{reference},,,"]))
    path.write_text("\n".join(lines) + "\n", encoding="ascii")
    if poor := sum(spectrum.misfit > _POOR_FIT for spectrum in spectra):
        logger.warning(
            "the source list holds only smooth spectra, which miss the fluxes of %d of its %d "
            "components by over %dσ; components.ecsv has every band's",
            poor,
            len(table),
            _POOR_FIT,
        )


def _fit(ratios: np.ndarray, flux: np.ndarray, error: np.ndarray, alpha: float) -> _Spectrum:
    """The simplest spectrum within the errors, since more terms swing between the bands."""
    live, tried = error > 0, []
    for spectrum in _candidates(ratios[live], flux[live], error[live], alpha):
        if spectrum.misfit <= 1:
            return spectrum
        tried.append(spectrum)
    return min(tried, key=lambda s: s.misfit, default=_Spectrum([float(flux.mean())], False, 0))


def _candidates(
    ratios: np.ndarray, flux: np.ndarray, error: np.ndarray, alpha: float
) -> Iterator[_Spectrum]:
    """The logarithmic form is used only for a positive power law.

    In its further terms, DP3's logarithm is to base 10 and codex-africanus's is natural.
    """

    def misfit(fitted: np.ndarray) -> float:
        return float(np.sqrt(np.mean(((fitted - flux) / error) ** 2)))

    count = min(len(np.unique(ratios)), _MOST_TERMS)
    if count > 1 and np.isfinite(alpha):
        shape = ratios**alpha
        if (level := np.average(flux / shape, weights=(shape / error) ** 2)) > 0:
            yield _Spectrum([float(level), float(alpha)], True, misfit(level * shape))
    for degree in range(int(count > 1), count):
        # With full=True, bands too close for that degree give no warning.
        terms = polynomial.polyfit(ratios - 1, flux, degree, w=1 / error, full=True)[0]
        yield _Spectrum(terms.tolist(), False, misfit(polynomial.polyval(ratios - 1, terms)))


def _j2000(table: np.recarray, like: Cube) -> tuple[np.ndarray, np.ndarray]:
    """ICRS stays as it is: the programs that read the list do not tell it from J2000."""
    from astropy.coordinates import FK5, SkyCoord

    frame = equatorial_frame(like.coordinates.sky)
    if frame.name == "icrs" or not len(table):
        return table.ra, table.dec
    places = SkyCoord(table.ra, table.dec, unit="deg", frame=frame)
    places = places.transform_to(FK5(equinox="J2000"), merge_attributes=False)
    return places.ra.deg, places.dec.deg


def _sexagesimal(value: float, separator: str) -> str:
    """Rounded first, so that 60 seconds carry."""
    seconds, fraction = divmod(round(float(value) * 3600 * 10**_DECIMALS), 10**_DECIMALS)
    parts = seconds // 3600, seconds // 60 % 60, seconds % 60
    return separator.join(f"{part:02d}" for part in parts) + f".{fraction:0{_DECIMALS}d}"
