"""The beams that an image's header names."""

from typing import Any

from astropy import units
from astropy.io import fits

from muffin_task.errors import InputError
from muffin_task.formats.cube import Cube
from muffin_task.formats.tables import open_image
from muffin_task.sky import Beam


def read_beams(cube: Cube) -> list[Beam]:
    """One for each band, from a FITS file's cards or table, or from a CASA image."""
    bands = cube.shape[0]
    try:
        sizes = _of_casa(cube) if cube.paths[0].is_dir() else _of_fits(cube)
        sizes = [[float(n) for n in row] for row in sizes]
        beams = [Beam(max(row[:2]), min(row[:2]), row[2] + 90 * (row[1] > row[0])) for row in sizes]
    except (KeyError, ValueError, TypeError, OSError, RuntimeError, fits.VerifyError, InputError):
        beams = []
    if len(beams) != 1 and len(beams) < bands:
        raise InputError(f"{cube.name} names no beam; give it the cards BMAJ and BMIN, in degrees")
    return beams * bands if len(beams) == 1 else beams[:bands]


def _of_fits(cube: Cube) -> list[Any]:
    with cube.paths[0].open("rb") as stream, fits.open(stream, memmap=False) as hdus:
        if "BEAMS" in hdus:
            table = hdus["BEAMS"]
            arcsec = units.Unit(table.columns["BMAJ"].unit or "arcsec").to("arcsec")
            rows = table.data[table.data["POL"] == 0] if "POL" in table.data.names else table.data
            return [(arcsec * row["BMAJ"], arcsec * row["BMIN"], row["BPA"]) for row in rows]
        header = next(hdu.header for hdu in hdus if "BMAJ" in hdu.header or hdu is hdus[-1])
        major = 3600 * float(header["BMAJ"])
        return [(major, 3600 * float(header.get("BMIN") or 0) or major, header.get("BPA") or 0)]


def _of_casa(cube: Cube) -> list[Any]:
    info = open_image(cube.paths[0]).imageinfo()
    records = [info.get("restoringbeam")]
    if planes := info.get("perplanebeams"):
        records = [planes[f"*{band}"] for band in range(cube.shape[0])]
    wanted = {"major": "arcsec", "minor": "arcsec", "positionangle": "deg"}
    return [
        [units.Unit(one[k]["unit"]).to(unit, one[k]["value"]) for k, unit in wanted.items()]
        for one in records
    ]
