"""CASA images, through python-casacore. None is left open, or CASA would miss the change."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from muffin_task.formats.casa_image.coordinates import read_layout
from muffin_task.formats.coordinates import VLA_FRAME
from muffin_task.formats.cube import Cube
from muffin_task.formats.fits.writer import BeamsByStokes, fill_in_beams, write_model
from muffin_task.formats.opening import open_cube
from muffin_task.formats.tables import open_image, open_table, table_name
from muffin_task.sky import Beam


def write_like(
    path: Path,
    template: Path,
    planes: Sequence[np.ndarray],
    unit: str | None = None,
    beams: BeamsByStokes = (),
) -> None:
    """A copy of ``template`` with a ``(band, y, x)`` array for each polarisation.

    With ``unit``, NaN becomes a masked zero. Without it the template's unit, beams and mask stay,
    and so do its values wherever the arrays are NaN.
    """
    shutil.copytree(
        template, path, copy_function=shutil.copyfile, ignore=shutil.ignore_patterns("table.lock")
    )
    for folder in (path, *filter(Path.is_dir, path.rglob("*"))):
        folder.chmod(folder.stat().st_mode | 0o700)
    with open_table(path, writable=True) as table:
        keywords, stored = table.getkeywords(), table.getcell("map", 0)
        layout = read_layout(keywords["coords"], list(stored.shape)[::-1])
        roles = [role for role in ("stokes", "band", "y", "x") if role in layout.axis_of]
        axes = [stored.ndim - 1 - layout.axis_of[role] for role in roles]
        view = np.moveaxis(stored, axes, range(len(axes)))
        values = np.reshape(planes, view.shape)
        missing = np.zeros(stored.shape, bool)
        np.moveaxis(missing, axes, range(len(axes)))[...] = np.isnan(values)
        np.copyto(
            view,
            values if unit is None else np.nan_to_num(values),
            where=unit is not None or ~np.isnan(values),
            casting="same_kind",
        )
        table.putcell("map", 0, stored)
        if unit is None:
            return
        info = {
            k: v
            for k, v in keywords.get("imageinfo", {}).items()
            if k not in ("restoringbeam", "perplanebeams")
        }
        table.putkeyword("imageinfo", info | _beam_record(beams))
        table.putkeyword("units", unit)
        if beams:
            _give_rest_frequency(table, template)
        for name in {"masks", "Image_defaultmask"} & keywords.keys():
            table.removekeyword(name)
    for name in keywords.get("masks", ()):
        shutil.rmtree(path / name, ignore_errors=True)
    if missing.any():
        open_image(path).putmask(missing)


def write_blank(path: Path, like: Cube) -> None:
    """A template with those coordinates. casacore can build them only from a FITS header."""
    source, zeros = Path(f"{path}.fits"), np.broadcast_to(np.float32(0), like.shape)
    write_model(source, like, [zeros] * len(like.stokes), quiet=True)
    convert_fits(source, path)
    source.unlink()


def convert_fits(source: Path, path: Path) -> None:
    """With CASA's order of axes, and the true frequencies even where they are uneven."""
    cube, swapped = open_cube(source), source.with_suffix(".swapped.fits")
    with fits.open(source) as hdus:
        header = fits.Header(
            {_swap_axes(k): v for k, v in hdus[0].header.items() if k not in ("COMMENT", "HISTORY")}
        )
        pixels = fits.PrimaryHDU(np.nan_to_num(hdus[0].data).swapaxes(0, 1), header)
        fits.HDUList([pixels, *(hdu for hdu in hdus if hdu.name == "BEAMS")]).writeto(swapped)
    open_image(swapped).saveas(table_name(path), copymask=False)
    swapped.unlink()
    with open_table(path, writable=True) as table:
        coordinates = table.getkeyword("coords")
        if cube.frequencies is not None and cube.coordinates.spectral.is_uneven:
            spectral = _part(coordinates, "spectral")
            spectral.pop("wcs")
            spectral["tabular"] = _frequency_table(cube.frequencies)
        if header.get("WCSNAME") == VLA_FRAME:
            _part(coordinates, "direction").update(system=VLA_FRAME, conversionSystem=VLA_FRAME)
        table.putkeyword("coords", coordinates)


def _part(coordinates: dict[str, Any], kind: str) -> dict[str, Any]:
    return next((value for name, value in coordinates.items() if name.startswith(kind)), {})


def _give_rest_frequency(table: Any, template: Path) -> None:
    coordinates = table.getkeyword("coords")
    spectral = _part(coordinates, "spectral")
    if spectral and not spectral["restfreq"] > 0:
        hertz = open_cube(template).coordinates.spectral.rest_frequency
        rest = units.Hz.to(spectral["unit"], hertz)
        spectral.update(restfreq=rest, restfreqs=np.array([rest]))
        table.putkeyword("coords", coordinates)


def _swap_axes(keyword: str) -> str:
    is_axis = (
        keyword[:5] in ("CTYPE", "CRVAL", "CDELT", "CRPIX", "CUNIT", "NAXIS") and len(keyword) == 6
    )
    return keyword.translate(str.maketrans("34", "43")) if is_axis else keyword


def _frequency_table(frequencies: np.ndarray) -> dict[str, Any]:
    count = len(frequencies)
    return {
        "crval": frequencies[:1],
        "crpix": np.zeros(1),
        "cdelt": np.array([np.ptp(frequencies) / (count - 1)]),
        "pc": np.ones((1, 1)),
        "axes": ["Frequency"],
        "units": ["Hz"],
        "pixelvalues": np.arange(count, dtype=float),
        "worldvalues": frequencies,
    }


def _beam_record(beams: BeamsByStokes) -> dict[str, Any]:
    distinct = {beam for row in beams for beam in row if beam is not None}
    if len(distinct) <= 1:
        return {"restoringbeam": _one_beam(distinct.pop())} if distinct else {}
    planes = {f"*{n}": _one_beam(beam) for n, beam in enumerate(fill_in_beams(beams))}
    return {"perplanebeams": {"nChannels": len(beams[0]), "nStokes": len(beams), **planes}}


def _one_beam(beam: Beam) -> dict[str, Any]:
    return {
        "major": {"value": float(beam.major), "unit": "arcsec"},
        "minor": {"value": float(beam.minor), "unit": "arcsec"},
        "positionangle": {"value": float(beam.angle), "unit": "deg"},
    }
