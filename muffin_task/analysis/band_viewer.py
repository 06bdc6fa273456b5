"""The report's slider through the bands, with the components drawn on each image."""

import base64
import io
import json
from html import escape

import numpy as np
from matplotlib import colormaps
from PIL import Image

from muffin_task.analysis.digest import Comparison, Digest
from muffin_task.formats.brightness import brightness_unit, flux_unit

STYLE = """
.controls { display: flex; flex-wrap: wrap; gap: .4rem 1rem; align-items: center; margin: .6rem 0 }
#band { flex: 1 1 16rem } #band-name { min-width: 15rem; font-variant-numeric: tabular-nums }
.panels { display: grid; grid-template-columns: repeat(auto-fit, minmax(15rem, 1fr)); gap: .8rem }
figure { margin: 0; max-width: 34rem } figcaption { font-size: .85rem; color: #4a5463 }
.sky { position: relative } .sky img { width: 100%; image-rendering: pixelated }
.sky svg { position: absolute; inset: 0; width: 100%; height: 100% }
.sky circle { fill: transparent; stroke: #3fe0d0; stroke-width: 1.2;
  vector-effect: non-scaling-stroke }
.plain .sky svg { display: none }
"""
_SCRIPT = """
const bands = JSON.parse(document.getElementById("bands").textContent);
const slider = document.getElementById("band"), marks = document.getElementById("marks");
function show() {
  const band = bands[slider.value];
  document.getElementById("band-name").textContent = band.name;
  document.querySelectorAll(".sky img").forEach((image, n) => { image.src = band.images[n]; });
  document.getElementById("viewer").classList.toggle("plain", !marks.checked);
}
slider.addEventListener("input", show);
marks.addEventListener("change", show);
show();
"""
_RESIDUAL_RANGE, _KNEE = 5.0, 3.0  # in σ
_MOST_MARKS = 2000


def band_viewer(comparison: Comparison) -> str:
    """Every band has the same scales, so that a line stands out."""
    unit, frequencies = brightness_unit(comparison.cube.unit), comparison.cube.frequencies
    first = comparison.digests[0].thumbnails
    noise = float(np.nanmedian(comparison.digests[0].noise)) or 1.0
    top = max(_highest(first["restored"]), _RESIDUAL_RANGE * noise)
    images, captions, marks = [], [], []
    for digest in comparison.digests:
        for kind, planes in digest.thumbnails.items():
            if kind == "restored":
                low, high, palette = -_KNEE * noise, top, "magma"
            elif kind == "residual":
                low, high, palette = -_RESIDUAL_RANGE * noise, _RESIDUAL_RANGE * noise, "RdBu_r"
            else:
                low, high, palette = 0.0, _highest(planes) or 1.0, "viridis"
            knee = _KNEE * noise if kind == "restored" else 1e3 * high
            images.append([_encoded(plane, (low, high), knee, palette) for plane in planes])
            captions.append(f"{digest.run.name}: {kind}, {low:.2g} to {high:.2g} {unit}")
            marks.append(_marks(comparison, digest) if kind == "restored" else "")
    bands = [
        {
            "name": f"Band {band}"
            + (f", {frequencies[band] / 1e6:.7g} MHz" if frequencies is not None else ""),
            "images": own,
        }
        for band, own in enumerate(zip(*images, strict=True))
    ]
    start = int(np.argmax([_highest([plane]) for plane in first["restored"]]))
    panels = "".join(
        f'<figure><div class="sky"><img alt="{escape(caption)}" src="{planes[start]}">{drawn}</div>'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
        for planes, caption, drawn in zip(images, captions, marks, strict=True)
    )
    return f"""<div id="viewer"><div class="controls">
<input type="range" id="band" aria-label="Band" min="0" max="{len(bands) - 1}" value="{start}">
<output id="band-name" for="band"></output>
<label><input type="checkbox" id="marks" checked> Ring the components</label></div>
<div class="panels">{panels}</div></div>
<script type="application/json" id="bands">{json.dumps(bands)}</script><script>{_SCRIPT}</script>"""


def _highest(planes: list[np.ndarray]) -> float:
    return max(float(plane.max(where=np.isfinite(plane), initial=0)) for plane in planes)


def _encoded(plane: np.ndarray, limits: tuple[float, float], knee: float, palette: str) -> str:
    """The scale is linear up to the knee, and logarithmic beyond."""
    low, high = np.arcsinh(np.divide(limits, knee))
    colours = colormaps[palette].with_extremes(bad="#e8e8e8")
    pixels = colours((np.arcsinh(plane[::-1] / knee) - low) / (high - low), bytes=True)
    buffer = io.BytesIO()
    Image.fromarray(pixels[..., :3]).save(buffer, "JPEG", quality=90, subsampling=0)
    return f"data:image/jpeg;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _marks(comparison: Comparison, digest: Digest) -> str:
    """The brightest come first in the list."""
    step, unit = digest.step, escape(flux_unit(comparison.cube.unit))
    height, width = (step * n for n in digest.thumbnails["restored"][0].shape)
    rings = "".join(
        f'<circle cx="{row["x"] + 0.5:.2f}" cy="{height - row["y"] - 0.5:.2f}" '
        f'r="{max(width, height) / 60:.2f}"><title>x = {row["x"]:.2f}, y = {row["y"]:.2f}: '
        f"{np.mean(row['flux']):.3g} {unit}</title></circle>"
        for row in digest.run.components[:_MOST_MARKS]
    )
    return f'<svg viewBox="0 0 {width} {height}">{rings}</svg>'
