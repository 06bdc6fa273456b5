"""Files in and out: FITS cubes, CASA images and WSClean sets, all seen as one `Cube` type."""

from muffin_task.formats.component_list import write_components
from muffin_task.formats.cube import Cube
from muffin_task.formats.fits.writer import write_gains, write_image, write_model
from muffin_task.formats.inputs import Inputs, open_inputs
from muffin_task.formats.json_writer import write_json
from muffin_task.formats.opening import open_cube
from muffin_task.formats.outputs import OutputSet
from muffin_task.formats.region_table import read_apertures, write_regions

__all__ = [
    "Cube",
    "Inputs",
    "OutputSet",
    "open_cube",
    "open_inputs",
    "read_apertures",
    "write_components",
    "write_gains",
    "write_image",
    "write_json",
    "write_model",
    "write_regions",
]
