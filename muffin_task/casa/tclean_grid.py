"""Coordinates for the builtin loop's images. tclean refuses any that differ from its own."""

from pathlib import Path

from muffin_task import formats
from muffin_task.errors import InputError
from muffin_task.formats.agreement import check_same_bands, check_same_grid
from muffin_task.formats.casa_image.writer import write_blank
from muffin_task.formats.tables import open_table


def find_template(name: str, ours: formats.Cube, suffix: str = "") -> Path | None:
    """NAME.residual, if it has the pixels and the bands of ``ours``."""
    if not (path := Path(f"{name}.residual{suffix}")).is_dir():
        return None
    try:
        theirs = formats.open_cube(path)
        check_same_grid(theirs, ours)
        check_same_bands(theirs, ours)
        if theirs.stokes != ours.stokes:
            raise InputError(
                f"{path} holds {', '.join(theirs.stokes)}, not {', '.join(ours.stokes)}"
            )
    except InputError as error:
        # Only tclean writes it, and it would be left beside images that it does not fit.
        if Path(f"{name}.sumwt{suffix}").exists():
            raise InputError(
                f"{name}.* are tclean's images of another grid: {error}. Give the same imsize, "
                "cell, specmode and nchan, or another imagename"
            ) from None
        return None
    return path


def write_grid(path: Path, like: formats.Cube, template: Path | None, is_line: bool) -> None:
    """A blank image with the template's coordinates, or else those that tclean would give it."""
    write_blank(path, like)
    with open_table(path, writable=True) as table:
        coordinates = table.getkeyword("coords")
        spectral = next(value for key, value in coordinates.items() if key.startswith("spectral"))
        if spectral["system"] == "TOPO" and not is_line:
            # tclean keeps such channels only under specmode 'cubedata', which names no frame.
            spectral["system"] = "Undefined"
            spectral.pop("conversion", None)
        if template is not None:
            with open_table(template) as other:
                if other.getcolshapestring("map") == table.getcolshapestring("map"):
                    coordinates = other.getkeyword("coords")
        table.putkeyword("coords", coordinates)
