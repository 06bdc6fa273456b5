"""What in a call only tclean's gridders can do."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from muffin_task.casa.parameters import LINE_MODES, Values, cell_of, listed
from muffin_task.errors import InputError
from muffin_task.formats.measurement_set.main_table import MeasurementSet
from muffin_task.options.imaging import Imaging
from muffin_task.options.imaging_kinds import FRAMES
from muffin_task.options.spelling import is_quantity
from muffin_task.visibilities.directions.phase_centres import ALIKE_FRAMES

MOSAIC_GRIDDERS = ("mosaic", "mosaicft", "ftmosaic")
PLAIN_GRIDDERS = ("standard", "ft", "gridft", "wproject", "wprojectft", "widefield")
# These tune tclean's gridders, and say nothing of the image that is wanted.
TUNING = (
    "wprojplanes", "facets", "psfphasecenter", "aterm", "psterm", "wbawp", "conjbeams", "cfcache",
    "computepastep", "rotatepastep", "pointingoffsetsigdev", "interpolation",
)  # fmt: skip
_BODIES = (
    "TRACKFIELD", "SUN", "MOON", "MERCURY", "VENUS", "MARS", "JUPITER", "SATURN", "URANUS",
    "NEPTUNE", "PLUTO",
)  # fmt: skip


def needs_of_tclean(values: Values, sets: Sequence[MeasurementSet]) -> list[str]:
    """As the user gave them. If there is none, the builtin gridder serves."""
    gridder, centre = values["gridder"].lower(), values["phasecenter"]
    has_density = values["weighting"] != "natural"
    is_line = values["specmode"] in LINE_MODES or any(
        listed(values[name]) for name in ("start", "width", "restfreq", "outframe")
    )
    beyond = {
        "majorcycle": values["majorcycle"] == "tclean",
        "gridder": gridder not in (*PLAIN_GRIDDERS, *MOSAIC_GRIDDERS),
        "observation": listed(values["observation"]),
        "cell": len({Imaging(cell=side).cell for side in cell_of(values)}) > 1,
        "phasecenter": isinstance(centre, Mapping)
        or str(centre).upper() in _BODIES
        or (isinstance(centre, str) and centre and Path(centre, "table.dat").is_file()),
        "stokes": set(values["stokes"].upper()) & set("RLXYP"),
        "projection": values["projection"].upper() != "SIN",
        "specmode": values["specmode"] == "cubesource",
        "outframe": values["outframe"].lower() not in ("", *FRAMES),
        "veltype": is_line and values["veltype"].lower() != "radio",
        "weighting": values["weighting"] in ("superuniform", "radial", "briggsabs"),
        "npixels": has_density and values["npixels"],
        "perchanweightdensity": has_density and is_line and not values["perchanweightdensity"],
        "mosweight": has_density and gridder in MOSAIC_GRIDDERS and not values["mosweight"],
        "vptable": values["vptable"],
        "usepointing": values["usepointing"],
    }
    for name in ("start", "width"):  # as CASA's measures
        beyond[name] = isinstance(values[name], Mapping) and not is_quantity(values[name])
    needs = [f"{name}={values[name]!r}" for name, is_beyond in beyond.items() if is_beyond]
    fields = [field for ms in sets for field in ms.fields.values()]
    if any(field.is_moving or field.frame not in ALIKE_FRAMES for field in fields):
        needs.append("a field that moves or is not in J2000, ICRS or B1950")
    return needs


def require_casa(needs: Sequence[str]) -> None:
    try:
        import casatasks  # noqa: F401
    except ImportError as error:
        raise InputError(
            f"{' and '.join(needs)} needs tclean's major cycles, but casatasks is not installed"
        ) from error
