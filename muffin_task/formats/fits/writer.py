"""FITS cubes on the coordinates of an input cube."""

import io
import itertools
import logging
import os
from collections.abc import Sequence
from datetime import datetime, timezone
from pathlib import Path

import numpy as np
from astropy.io import fits

from muffin_task.errors import InputError
from muffin_task.formats.brightness import output_unit
from muffin_task.formats.cube import Cube
from muffin_task.formats.fits.cards import header_text
from muffin_task.formats.fits.header import coordinate_header, even_stand_in, frequency_table
from muffin_task.formats.fits.reader import FITS_BLOCK
from muffin_task.runtime.share import Share
from muffin_task.runtime.team import on_spare_threads
from muffin_task.sky.beam import Beam
from muffin_task.version import __version__

logger = logging.getLogger(__name__)

BeamsByStokes = Sequence[Sequence[Beam | None]]


def write_model(
    path: Path,
    like: Cube,
    planes: Sequence[np.ndarray],
    history: Sequence[str] = (),
    share: Share | None = None,
    quiet: bool = False,
) -> None:
    """Write a model in Jy/pixel.

    `planes` has one ``(band, y, x)`` array per Stokes plane, with the bands of `share` or all.
    `quiet` leaves out the warning of uneven bands, which a run gives once.
    """
    share = share or Share(like.shape[0])
    _write(path, like, planes, _header(like, planes, "pixel", history, share), [], share)
    if like.frequencies is not None and like.coordinates.spectral.is_uneven and not quiet:
        start, step = even_stand_in(like.frequencies)
        logger.warning(
            "the bands are unevenly spaced, so the spectral axis of the FITS output is off by up "
            "to %.3g MHz; their true frequencies are in its WCS-TAB extension",
            np.abs(start + step * np.arange(like.shape[0]) - like.frequencies).max() / 1e6,
        )


def write_gains(
    path: Path,
    like: Cube,
    planes: Sequence[np.ndarray],
    history: Sequence[str],
    share: Share,
    kind: str = "Primary beam",
) -> None:
    """Write a cube that has no unit."""
    header = _header(like, planes, "pixel", history, share)
    header.update(BTYPE=kind, BUNIT="")
    _write(path, like, planes, header, [], share)


def write_image(
    path: Path,
    like: Cube,
    planes: Sequence[np.ndarray],
    beams: BeamsByStokes,
    history: Sequence[str] = (),
    share: Share | None = None,
) -> None:
    """Write a residual or restored cube in Jy/beam.

    `planes` are as for `write_model`. `beams` has a list of all bands for each Stokes plane,
    with None for a flagged band. A cube without a sky WCS gets no beam.
    """
    share = share or Share(like.shape[0])
    header = _header(like, planes, "beam", history, share)
    if [len(row) for row in beams] != [like.shape[0]] * len(like.stokes):
        raise InputError(f"{like.name} needs one beam for each Stokes plane and band")
    distinct = {beam for row in beams for beam in row if beam is not None}
    tables = []
    if like.coordinates.sky is not None and distinct:
        beam = _mean_beam(beams) if len(distinct) > 1 else next(iter(distinct))
        header.update(BMAJ=beam.major / 3600, BMIN=beam.minor / 3600, BPA=beam.angle)
        if len(distinct) > 1:
            header.comments["BMAJ"] = "the mean over the bands"
            header["CASAMBM"] = (True, "each band's beam is in the BEAMS table")
            tables.append(_beam_table(beams))
    _write(path, like, planes, header, tables, share)


def _header(
    like: Cube, planes: Sequence[np.ndarray], per: str, history: Sequence[str], share: Share
) -> fits.Header:
    shapes = [plane.shape for plane in planes]
    if shapes != [(len(share.own), *like.shape[1:])] * len(like.stokes):
        raise InputError(
            f"arrays of shapes {shapes} do not fit {like.name}, which has {len(like.stokes)} "
            f"Stokes planes of shape {like.shape}"
        )
    outer = {"band": like.shape[0], "stokes": len(like.stokes)}
    lengths = [like.shape[2], like.shape[1], *(outer[a] for a in like.coordinates.outer_axes)]
    single = all(plane.dtype.itemsize <= 4 for plane in planes)
    header = fits.Header({"SIMPLE": True, "BITPIX": -32 if single else -64, "NAXIS": len(lengths)})
    header.update({f"NAXIS{axis}": length for axis, length in enumerate(lengths, start=1)})
    header.update(EXTEND=True, BTYPE="Intensity", BUNIT=output_unit(like.unit, per))
    header.extend(coordinate_header(like.coordinates))
    header["ORIGIN"] = f"MUFFIN {__version__}"
    header["DATE"] = datetime.now(timezone.utc).strftime("%Y-%m-%dT%H:%M:%S")
    for line in history:
        header.add_history(header_text(line))
    return header


def _mean_beam(beams: BeamsByStokes) -> Beam:
    """That of the first polarisation's band average, for programs that know only one beam."""
    row = next(row for row in beams if any(row))
    return Beam.from_covariance(np.mean([beam.covariance() for beam in row if beam], axis=0))


def fill_in_beams(beams: BeamsByStokes) -> list[Beam]:
    """Band after band of each polarisation. Readers reject gaps, so they borrow the nearest."""
    planes = list(itertools.product(range(len(beams)), range(len(beams[0]))))
    known = {(pol, band): beam for pol, band in planes if (beam := beams[pol][band]) is not None}

    def nearest(pol: int, band: int) -> Beam:
        return known[min(known, key=lambda other: (other[0] != pol, abs(other[1] - band)))]

    return [known.get(plane) or nearest(*plane) for plane in planes]


def _beam_table(beams: BeamsByStokes) -> fits.BinTableHDU:
    """As CASA writes it."""
    rows = fill_in_beams(beams)
    pols, bands = np.divmod(np.arange(len(rows)), len(beams[0]))
    columns = [
        fits.Column("BMAJ", "1E", "arcsec", array=[beam.major for beam in rows]),
        fits.Column("BMIN", "1E", "arcsec", array=[beam.minor for beam in rows]),
        fits.Column("BPA", "1E", "deg", array=[beam.angle for beam in rows]),
        fits.Column("CHAN", "1J", array=bands),
        fits.Column("POL", "1J", array=pols),
    ]
    table = fits.BinTableHDU.from_columns(columns, name="BEAMS")
    table.header.update(EXTVER=1, NCHAN=len(beams[0]), NPOL=len(beams))
    return table


def _write(
    path: Path,
    like: Cube,
    planes: Sequence[np.ndarray],
    header: fits.Header,
    tables: list[fits.BinTableHDU],
    share: Share,
) -> None:
    """Write one image plane at a time, so that the cube is never stacked or byte-swapped whole."""
    if like.frequencies is not None and like.coordinates.spectral.is_uneven:
        # After BEAMS, which casacore looks for in the first extension.
        tables = [*tables, frequency_table(like.frequencies)]
    stored, (bands, height, width) = np.dtype(f">f{-header['BITPIX'] // 8}"), like.shape
    text, image_bytes = header.tostring().encode("ascii"), height * width * stored.itemsize
    if share.ranks.is_root:
        with Path(path).open("wb") as stream:
            stream.write(text)
            stream.seek(len(text) + len(planes) * bands * image_bytes)
            stream.write(bytes(-stream.tell() % FITS_BLOCK))
            stream.write(_extension_bytes(tables))
    start = share.ranks.from_root(len(text))
    stokes_first = like.coordinates.outer_axes == ("stokes", "band")
    with Path(path).open("r+b") as file:

        def write(item: tuple[int, int]) -> None:
            (stokes, own), band = item, share.own[item[1]]
            place = band * len(planes) + stokes if stokes_first else stokes * bands + band
            values = (
                np.ascontiguousarray(planes[stokes][own], stored).reshape(-1).view(np.uint8).data
            )
            done = 0
            while done < image_bytes:
                done += os.pwrite(file.fileno(), values[done:], start + place * image_bytes + done)

        on_spare_threads(write, list(np.ndindex(len(planes), len(share.own))))
        os.fsync(file.fileno())  # the root's flush does not reach other machines


def _extension_bytes(tables: list[fits.BinTableHDU]) -> bytes:
    buffer = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(buffer)
    # An empty primary HDU fills exactly one block.
    return buffer.getvalue()[FITS_BLOCK:]
