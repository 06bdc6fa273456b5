"""The report's images of the sky, which viewer.js lets the reader zoom, pan and page through."""

import base64
import io
import json
from collections.abc import Sequence
from html import escape
from importlib import resources
from typing import NamedTuple

import erfa
import numpy as np
from matplotlib import colormaps, colors
from PIL import Image

from muffin_task import formats
from muffin_task.sky import Beam
from muffin_task.sky.beam import FWHM_PER_SIGMA

_LEVELS = 128  # of colour, and one more for blanks
_BLANK = (232, 232, 232)
_NODES = 33  # on a side, between which coordinates are interpolated
_LABELS = 5
_BUTTONS = {"in": "+", "out": "−", "start": "Emission", "whole": "Whole image"}


class Scale(NamedTuple):
    """Linear up to the knee, and logarithmic beyond."""

    low: float
    high: float
    palette: str
    knee: float | None = None

    def parts(self, values: np.ndarray) -> np.ndarray:
        low, high = self._stretched(np.array([self.low, self.high]))
        return (self._stretched(values) - low) / (high - low or 1)

    def values(self, count: int) -> np.ndarray:
        """At even steps of colour."""
        low, high = self._stretched(np.array([self.low, self.high]))
        even = np.linspace(low, high, count)
        return even if self.knee is None else self.knee * np.sinh(even)

    def _stretched(self, values: np.ndarray) -> np.ndarray:
        return values if self.knee is None else np.arcsinh(values / self.knee)


class Panel(NamedTuple):
    title: str
    planes: Sequence[np.ndarray]  # one, or one for each band
    scale: Scale
    step: int = 1  # pixels of the cube in one of these
    beam: Beam | None = None
    rings: str = ""  # SVG


def panels(shown: Sequence[Panel], cube: formats.Cube, band: int = 0, controls: str = "") -> str:
    """``controls`` is further HTML, to stand beside the buttons."""
    buttons = "".join(f'<button data-view="{n}">{text}</button>' for n, text in _BUTTONS.items())
    figures = "".join(_figure(panel, band, cube) for panel in shown)
    return (
        f'<div class="controls">{buttons}{controls}<output class="pointer"></output></div>'
        f'<div class="panels">{figures}</div>'
    )


def slider(
    shown: Sequence[Panel],
    cube: formats.Cube,
    names: Sequence[str],
    beams: Sequence[Beam | None],
    start: int,
) -> str:
    """It pages through those panels, which must follow it in its section."""
    bands = [
        {
            "name": name,
            "images": [_encoded(panel.planes[band], panel.scale) for panel in shown],
            "beam": _ellipse(beam, cube),
        }
        for band, (name, beam) in enumerate(zip(names, beams, strict=True))
    ]
    return (
        '<div class="controls"><input type="range" id="band" aria-label="Band" min="0" '
        f'max="{len(bands) - 1}" value="{start}"><output id="band-name" for="band"></output></div>'
        f'<script type="application/json" id="bands">{json.dumps(bands)}</script>'
    )


def script(cube: formats.Cube, start: tuple[float, float, float]) -> str:
    """``start`` is the x, the y and the span of the first view."""
    _, height, width = cube.shape
    sky = cube.coordinates.sky
    data = {
        "width": width,
        "height": height,
        "start": dict(zip(("x", "y", "span"), start, strict=True)),
    }
    if sky is not None:
        x, y = np.meshgrid(*(np.linspace(0, n, _NODES) - 0.5 for n in (width, height)))
        with np.errstate(invalid="ignore"):
            vectors = erfa.s2c(*np.radians(sky.wcs_pix2world(x, y, 0)))
        nodes = [[v.tolist() if np.isfinite(v).all() else None for v in row] for row in vectors]
        cell = 3600 * float(np.abs(sky.pixel_scale_matrix).max())
        data |= {"nodes": nodes, "inHours": sky.wcs.lngtyp == "RA", "cell": cell}
    code = resources.files(__package__).joinpath("viewer.js").read_text("utf-8")
    return (
        f'<script type="application/json" id="sky-data">{json.dumps(data)}</script>'
        f"<script>{code}</script>"
    )


def _figure(panel: Panel, band: int, cube: formats.Cube) -> str:
    plane, title = panel.planes[band], escape(panel.title)
    height, width = (panel.step * n for n in plane.shape)
    beam = f'<ellipse class="beam" data-shape="{_ellipse(panel.beam, cube)}"/>' * bool(panel.beam)
    stops = map(colors.to_hex, colormaps[panel.scale.palette](np.linspace(0, 1, 9)))
    labels = "".join(f"<span>{text}</span>" for text in _spelt(panel.scale.values(_LABELS)))
    return (
        f'<figure><figcaption>{title}</figcaption><div class="sky" tabindex="0">'
        f'<img alt="{title}" data-width="{width}" data-height="{height}" '
        f'src="{_encoded(plane, panel.scale)}"><svg>{panel.rings}{beam}</svg></div>'
        '<div class="ticks across"></div><div class="ticks up"></div><div class="scale" '
        f'style="background-image: linear-gradient(to right, {", ".join(stops)})">{labels}</div>'
        "</figure>"
    )


def _spelt(values: np.ndarray) -> list[str]:
    """With enough digits to tell them apart."""
    largest = np.abs(values).max()
    values = np.where(np.abs(values) < 1e-12 * largest, 0.0, values)
    digits = 2 + int(np.log10(np.clip(largest / (np.ptp(values) or 1), 1, 1e9)) + 0.5)
    return [
        f"{value:.0f}" if abs(value) >= 10**digits else f"{value:.{digits}g}" for value in values
    ]


def _ellipse(beam: Beam | None, cube: formats.Cube) -> list[float]:
    """Its widths in pixels, and the angle by which SVG turns it."""
    if beam is None:
        return [0, 0, 0]
    variances, directions = np.linalg.eigh(beam.covariance(cube.pixel_matrix))
    minor, major = FWHM_PER_SIGMA * np.sqrt(variances)
    angle = -np.degrees(np.arctan2(directions[1, 1], directions[0, 1]))
    return np.round([major, minor, angle], 2).tolist()


def _encoded(plane: np.ndarray, scale: Scale) -> str:
    levels = np.clip(scale.parts(plane[::-1]) * _LEVELS, 0, _LEVELS - 1)
    image = Image.fromarray(np.nan_to_num(levels, nan=_LEVELS).astype(np.uint8))
    palette = colormaps[scale.palette](np.linspace(0, 1, _LEVELS), bytes=True)[:, :3]
    image.putpalette([*palette.ravel().tolist(), *_BLANK])
    buffer = io.BytesIO()
    image.save(buffer, "PNG")
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
