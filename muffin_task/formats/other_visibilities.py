"""Visibilities in formats that are not read, and how each becomes a Measurement Set."""

from contextlib import suppress
from pathlib import Path

UVFITS = "holds visibilities in UVFITS; convert it with CASA's importuvfits"
_HEAD = 8 * 2880  # bytes, which reach the first extension of a FITS-IDI file
_BY_MEMBER = {
    "ASDM.xml": "is an ASDM; convert it with CASA's importasdm",
    "visdata": "is a MIRIAD data set; convert it with CASA's importmiriad",
}
_ZARR = (".zgroup", ".zattrs", ".zmetadata", "zarr.json")


def describe_other(path: Path) -> str:
    """What a path is instead, to follow its name in a message."""
    with suppress(OSError):
        if path.is_dir():
            return _describe_folder(path)
        head = b""
        if path.is_file():
            with path.open("rb") as stream:
                head = stream.read(_HEAD)
        if head.startswith(b"\x89HDF"):
            return "is an HDF5 file, such as UVH5; convert it with pyuvdata's write_ms"
        if head.startswith(b"SIMPLE"):
            return _describe_fits(head)
    return "is not a Measurement Set"


def _describe_folder(path: Path) -> str:
    if any(next(path.glob(where + name), None) for name in _ZARR for where in ("", "*/")):
        return (
            "is a Zarr store, such as an MSv4 processing set. Only version 2 is read: image the "
            "set that it was made from, or write one with dask-ms"
        )
    found = (text for name, text in _BY_MEMBER.items() if (path / name).exists())
    return next(found, "is not a Measurement Set")


def _describe_fits(head: bytes) -> str:
    if b"ARRAY_GEOMETRY" in head or b"FITS-IDI" in head or b"'UV_DATA" in head:
        return "holds visibilities in FITS-IDI; convert it with CASA's importfitsidi"
    if b"GROUPS  =" in head:
        return UVFITS
    return "is a FITS image, not a Measurement Set; muffin deconvolve takes images"
