"""Between the sky model and the table and cubes of a result."""

import numpy as np

from muffin_task.deconvolution.component_table import blank_table
from muffin_task.deconvolution.result import Result
from muffin_task.sky.components import Components, ellipses, shapes_of
from muffin_task.sky.model import SkyModel


def table_of(components: Components) -> np.recarray:
    """Widths are in pixels, and angles turn from +y to −x."""
    table = blank_table(len(components), len(components.fluxes))
    table["y"], table["x"] = components.positions.T
    table["flux"] = components.fluxes.T
    table["major"], table["minor"], table["angle"] = ellipses(components.shapes)
    return table


def components_of(table: np.recarray) -> Components:
    """The inverse of `table_of`."""
    shapes = shapes_of(table.major, table.minor, table.angle)
    return Components.at(np.column_stack([table.y, table.x]), table.flux.T, shapes)


def sky_of(result: Result) -> SkyModel:
    return SkyModel(result.diffuse, components_of(result.components), result.model)
