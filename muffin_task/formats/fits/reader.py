"""FITS images, plain or gzipped.

Pixels are streamed in file order, which serves every axis order with a small buffer and passes
through a gzipped file only once; astropy's sections would rewind it for every plane.
"""

import gzip
import itertools
import math
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from muffin_task.errors import InputError
from muffin_task.formats.axis_layout import AxisLayout, find_layout
from muffin_task.formats.coordinates import Cards
from muffin_task.formats.cube import Cube
from muffin_task.formats.fits.coordinates import axis_type, read_coordinates
from muffin_task.formats.other_visibilities import UVFITS

FITS_BLOCK = 2880

_DTYPE_OF_BITPIX = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_GZIP_MAGIC = b"\x1f\x8b"
_BEST_GZIP_RATIO = 1032
_FEWEST_PIXELS_PER_READ = 4096

Stream = IO[bytes] | gzip.GzipFile


def open_fits(path: Path) -> Cube:
    """Describe the first image of a FITS file, from its header alone."""
    with _opened(path) as stream, warnings.catch_warnings():
        # astropy reports each old convention that it translates.
        warnings.simplefilter("ignore", AstropyWarning)
        written = _find_image(stream)
        cards = {keyword: value for keyword, value in written.items() if value is not None}
        layout = _read_layout(cards)
        _check_values(written, layout)
        pixels = _Pixels(
            path=path.absolute(),
            offset=stream.tell(),
            layout=layout,
            dtype=np.dtype(_DTYPE_OF_BITPIX[cards["BITPIX"]]),
            scale=float(cards.get("BSCALE", 1)),
            zero=float(cards.get("BZERO", 0)),
            blank=cards.get("BLANK") if cards["BITPIX"] > 0 else None,
        )
        _check_size(pixels, gzipped=isinstance(stream, gzip.GzipFile))
        coordinates = read_coordinates(cards, layout, path)
    unit = str(cards.get("BUNIT", "")).strip()
    return Cube(str(path), (pixels.path,), layout.shape, unit, coordinates, pixels.fill)


@contextmanager
def _opened(path: Path) -> Iterator[Stream]:
    """Open a file, and name it in whatever goes wrong while it is open."""
    try:
        with path.open("rb") as raw:
            gzipped = raw.read(2) == _GZIP_MAGIC
            raw.seek(0)
            yield gzip.GzipFile(fileobj=raw) if gzipped else raw
    except EOFError as error:
        raise InputError(f"{path} is truncated: {str(error) or 'it ends too soon'}") from error
    except (OSError, ValueError, TypeError, OverflowError, zlib.error, fits.VerifyError) as error:
        # wcslib puts the place in its source first, and the cause last.
        cause = getattr(error, "strerror", None) or str(error).strip().rpartition("\n")[2]
        raise InputError(f"cannot read {path}: {cause}") from error


def _find_image(stream: Stream) -> Cards:
    """Return the first image's cards, leaving the stream at its pixels. A blank one is None."""
    if stream.read(6) != b"SIMPLE":
        raise ValueError("it is not a FITS file" if stream.tell() else "it is empty")
    stream.seek(0)
    while True:
        cards = _read_cards(stream)
        lengths = _axis_lengths(cards)
        if cards.get("GROUPS"):
            raise ValueError(f"it {UVFITS}, for muffin image")
        if cards.get("ZIMAGE"):
            raise ValueError("it is tile-compressed; unpack it with funpack")
        count = math.prod(lengths) if lengths else 0
        if count and (cards.get("XTENSION") or "IMAGE") == "IMAGE":
            return cards
        size = abs(cards["BITPIX"]) // 8 * (count + abs(cards.get("PCOUNT") or 0))
        start = stream.seek(stream.tell() + size + -size % FITS_BLOCK)
        if stream.read(8) != b"XTENSION":
            raise ValueError("it holds no image, or is truncated before it")
        stream.seek(start)


def _read_cards(stream: Stream) -> Cards:
    try:
        header = fits.Header.fromfile(stream)
    except (OSError, ValueError) as error:
        raise EOFError("its header has no end") from error
    cards: Cards = {}
    for card in header.cards:
        card.verify("silentfix+ignore")
        value = None
        with suppress(fits.VerifyError):
            value = card.value
        if cards.get(card.keyword) is None:
            cards[card.keyword] = value if isinstance(value, str | int | float) else None
    return cards


def _check_values(cards: Cards, layout: AxisLayout) -> None:
    """The standard's defaults would give pixels of 1°, or bands of 1 Hz."""
    for role, axis in layout.axis_of.items():
        number = axis + 1
        needed = [f"CRVAL{number}"] * (role != "stokes" or layout.length(role) > 1)
        if layout.length(role) > 1:
            scale = f"CDELT{number}"
            if any(re.fullmatch(rf"CD{number}_\d", keyword) for keyword in cards):
                scale = f"CD{number}_{number}"
            needed += [scale, f"CRPIX{number}", f"PC{number}_{number}", f"CTYPE{number}"]
        for keyword in needed:
            if keyword in cards and cards[keyword] is None:
                raise ValueError(f"its card {keyword} has no value")


def _axis_lengths(cards: Cards) -> list[int]:
    if cards.get("BITPIX") not in _DTYPE_OF_BITPIX or cards.get("NAXIS") not in range(1000):
        raise ValueError("its header has no valid BITPIX and NAXIS")
    lengths = [cards.get(f"NAXIS{axis + 1}", -1) for axis in range(cards["NAXIS"])]
    if not all(type(length) is int and length >= 0 for length in lengths):
        raise ValueError(f"its header gives the impossible axis lengths {lengths}")
    return lengths


def _read_layout(cards: Cards) -> AxisLayout:
    lengths = _axis_lengths(cards)
    if len(lengths) < 2:
        raise ValueError("it has one axis, and an image needs two")
    # A single plane may give its frequency and Stokes on axes beyond NAXIS.
    described = [int(keyword[5]) for keyword in cards if re.fullmatch(r"CTYPE\d", keyword)]
    lengths += [1] * (max(described, default=0) - len(lengths))
    return find_layout([axis_type(cards, axis) for axis in range(len(lengths))], lengths)


@dataclass(frozen=True)
class _Pixels:
    path: Path
    offset: int
    layout: AxisLayout
    dtype: np.dtype
    scale: float
    zero: float
    blank: int | None

    def fill(self, out: np.ndarray, stokes_index: int, bands: range) -> None:
        shape = self.layout.lengths[::-1]
        axis_of = {role: len(shape) - 1 - axis for role, axis in self.layout.axis_of.items()}
        # Of an axis without a role, only the first plane counts.
        wanted = [range(n if axis in axis_of.values() else 1) for axis, n in enumerate(shape)]
        if "stokes" in axis_of:
            wanted[axis_of["stokes"]] = range(stokes_index, stokes_index + 1)
        if bands.step < 0:
            out, bands = out[::-1], bands[::-1]
        if "band" in axis_of:
            wanted[axis_of["band"]] = bands
        else:
            out = out[0]
        # A view of `out` with the axes of the file.
        kept = [axis_of[role] for role in ("band", "y", "x") if role in axis_of]
        padded = out[(...,) + (None,) * (len(shape) - len(kept))]
        target = np.moveaxis(padded, range(len(kept)), kept)

        enough = min(_FEWEST_PIXELS_PER_READ, math.prod(self.layout.shape[1:]))
        split = max(axis for axis in range(len(shape)) if math.prod(shape[axis:]) >= enough)
        slab_bytes = math.prod(shape[split:]) * self.dtype.itemsize
        within_slab = tuple(slice(r.start, r.stop, r.step) for r in wanted[split:])
        places = np.ndindex(*target.shape[:split])
        with _opened(self.path) as stream:
            for place, index in zip(places, itertools.product(*wanted[:split]), strict=True):
                slab_number = int(np.ravel_multi_index(index, shape[:split])) if split else 0
                stream.seek(self.offset + slab_number * slab_bytes)
                raw = stream.read(slab_bytes)
                if len(raw) < slab_bytes:
                    raise EOFError("it ends before its last pixel")
                slab = np.frombuffer(raw, self.dtype).reshape(shape[split:])
                with np.errstate(over="ignore"):  # what is infinite counts as blank
                    target[place] = self._physical(slab[within_slab])
            # gzip checks its checksum only at the end.
            while isinstance(stream, gzip.GzipFile) and stream.read(1 << 20):
                pass

    def _physical(self, stored: np.ndarray) -> np.ndarray:
        if self.scale == 1 and self.zero == 0 and self.blank is None:
            return stored
        values = stored.astype(np.float64) * self.scale + self.zero
        if self.blank is not None:
            values[stored == self.blank] = np.nan
        return values


def _check_size(pixels: _Pixels, gzipped: bool) -> None:
    needed = pixels.offset + math.prod(pixels.layout.lengths) * pixels.dtype.itemsize
    size = pixels.path.stat().st_size
    if needed > size * (_BEST_GZIP_RATIO if gzipped else 1):
        axes = "×".join(map(str, pixels.layout.lengths))
        raise EOFError(f"its {axes} pixels need {needed:,} bytes, and the file has {size:,}")
