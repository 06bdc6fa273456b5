"""The report: one HTML page with its figures inside it."""

import base64
import io
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.figure import Figure

from muffin_task.analysis import band_viewer, figures
from muffin_task.analysis.digest import Comparison
from muffin_task.analysis.metrics_table import cells
from muffin_task.formats.brightness import flux_unit
from muffin_task.version import __version__

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2430; background: #fff; max-width: 1100px;
  margin: 0 auto; padding: 1.5rem 1rem 3rem }
h1 { font-size: 1.8rem; margin: 0 0 .6rem }
h2 { font-size: 1.25rem; margin: 2.2rem 0 .2rem; padding-top: 1rem; border-top: 1px solid #dde1e7 }
p { color: #4a5463; max-width: 52rem; margin: .3rem 0 .8rem }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0 1rem; margin: 0 0 1rem }
dt { color: #4a5463 } dd { margin: 0; overflow-wrap: anywhere }
nav { display: flex; flex-wrap: wrap; gap: .2rem 1.1rem; margin: 1rem 0 } a { color: #0060a0 }
.table { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: right; padding: .4rem .7rem; border-bottom: 1px solid #dde1e7 }
thead th { font-size: .85rem; color: #4a5463 } th:first-child { text-align: left }
.best { font-weight: 700; background: #e8f4ec }
.warnings { background: #fff4e5; border-left: 4px solid #d55e00; padding: .6rem 1rem .6rem 2rem }
img { max-width: 100%; height: auto; display: block }
"""
_TWO_SCALES = "The upper row is linear; the lower is stretched to show what is faint."
_SECTIONS = (
    ("Models", figures.models, f"Means over the bands, on the first panel's scale. {_TWO_SCALES}"),
    (
        "Restored images",
        figures.restored,
        f"Each model through the beam, plus its residual. {_TWO_SCALES}",
    ),
    (
        "Residuals",
        figures.residuals,
        "Means over the bands. A good one looks like noise, with no trace of the sources.",
    ),
    (
        "Residual against the noise",
        figures.histogram,
        "A tail to the right is emission that the model lacks. Tails on both sides are usually "
        "errors of calibration. The outermost bins also count all that lies beyond them.",
    ),
    ("By band", figures.by_band, "The model's total flux and the residual's rms."),
    (
        "Spectra",
        figures.spectra,
        "Of the model at single pixels, counted from 0, and of the model through each band's beam.",
    ),
    (
        "Spectral index",
        figures.spectral_indices,
        "α in S ∝ ν^α, at a beam common to all bands. It is blank below 10σ.",
    ),
    (
        "Self-calibration",
        figures.self_calibration,
        "The gains that were removed, coloured by antenna, and the noise after each round.",
    ),
    (
        "Iterations",
        figures.iterations,
        "MUFFIN first tunes its two weights by their estimated risk, and then solves afresh.",
    ),
)
_BANDS = (
    "Drag the slider, or use the arrow keys. The restored image's scale is logarithmic above 3σ. "
    "Components are the points and Gaussians; rest the pointer on a ring for its flux."
)
_REGIONS = "Fluxes and spectral indices with their 1σ errors, which leave out calibration."
_DPI = 100


def write_report(path: Path, comparison: Comparison, title: str) -> None:
    """``title`` names the data."""
    # The user's own style, with LaTeX or a dark background, must not decide how the page looks.
    with style.context("default"):
        sections = [
            (name, text, _image(f, name))
            for name, draw, text in _SECTIONS
            if (f := draw(comparison))
        ]
        if figure := figures.region_spectra(comparison):
            sections.insert(
                0, ("Regions", _REGIONS, _regions(comparison) + _image(figure, "Regions"))
            )
    sections.insert(0, ("Bands", _BANDS, band_viewer.band_viewer(comparison)))
    names = [digest.run.name for digest in comparison.digests]
    heading = escape(" and ".join(filter(None, [", ".join(names[:-1]), names[-1]])))
    facts = "".join(
        f"<dt>{key}</dt><dd>{escape(value)}</dd>" for key, value in _facts(comparison, title)
    )
    links = "".join(f'<a href="#s{n}">{name}</a>' for n, (name, *_) in enumerate(sections))
    body = "\n".join(
        f'<h2 id="s{n}">{name}</h2><p>{text}</p>{image}'
        for n, (name, text, image) in enumerate(sections)
    )
    page = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{heading}: {escape(title)}</title><style>{_STYLE}{band_viewer.STYLE}</style></head>
<body><h1>{heading}</h1>{_warnings(comparison)}<dl>{facts}</dl>
{_table(comparison)}
<nav>{links}</nav>
{body}
<p>Made by muffin-task {__version__}.</p></body></html>
"""
    path.write_text(page, encoding="utf-8", errors="replace")


def _warnings(comparison: Comparison) -> str:
    """Of every polarisation."""
    items = [
        f"<li><b>{escape(run.name)}, Stokes {escape(plane['stokes'])}:</b> {escape(warning)}</li>"
        for run in (digest.run for digest in comparison.digests)
        for plane in (run.summary, *run.summary.get("other_planes", ()))
        for warning in plane.get("warnings", ())
    ]
    return f'<ul class="warnings" aria-label="Warnings">{"".join(items)}</ul>' if items else ""


def _regions(comparison: Comparison) -> str:
    def stated(value: Any, error: Any, form: str = ".5g") -> str:
        value, error = (float(np.ma.filled(number, np.nan)) for number in (value, error))
        return f"{value:{form}} ± {error:.2g}" if np.isfinite(value) else ""

    middle, unit = comparison.cube.shape[0] // 2, escape(flux_unit(comparison.cube.unit))
    rows = "".join(
        f'<tr><th scope="row">{escape(str(row["name"]))}</th>'
        f"<td>{stated(np.ravel(row['flux'])[middle], np.ravel(row['flux_error'])[middle])}</td>"
        f"<td>{stated(row['alpha'], row['alpha_error'], '.3f')}</td></tr>"
        for digest in comparison.digests
        for row in digest.run.regions
    )
    titles = ("Region", f"Flux in band {middle}, {unit}", "Spectral index")
    head = "".join(f'<th scope="col">{title}</th>' for title in titles)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
    return f'<div class="table">{table}</div>'


def _facts(comparison: Comparison, title: str) -> Iterator[tuple[str, str]]:
    cube = comparison.cube
    bands, height, width = cube.shape
    yield "Data", title
    yield "Cube", f"{width} × {height} × {bands}, Stokes {cube.stokes[0]}"
    if cube.frequencies is not None:
        yield (
            "Bands",
            f"{cube.frequencies.min() / 1e9:.4g} to {cube.frequencies.max() / 1e9:.4g} GHz",
        )
    beam = next(filter(None, comparison.beams))
    if (sky := cube.coordinates.sky) is not None:
        longitude, latitude = np.ravel(sky.wcs_pix2world(width // 2, height // 2, 0))
        centre = f"{sky.wcs.lngtyp} {longitude:.6f}°, {sky.wcs.lattyp} {latitude:.6f}°"
        yield "Centre", f"{centre} {sky.wcs.radesys}"
    unit = "pixels" if sky is None else "arcsec"
    yield "First beam", f"{beam.major:.3g} × {beam.minor:.3g} {unit}"
    for digest in comparison.digests:
        if summary := digest.run.summary:
            yield (
                escape(digest.run.name),
                f"{summary['iterations']} iterations; stop reason: {summary['stop_reason']}",
            )


def _table(comparison: Comparison) -> str:
    titles, *rows = cells({d.run.name: comparison.metrics(d) for d in comparison.digests})
    head = "".join(f'<th scope="col">{escape(text)}</th>' for text, _ in titles)
    body = "".join(
        f'<tr><th scope="row">{escape(name)}</th>'
        + "".join(
            f'<td class="best">{text}</td>' if best else f"<td>{text}</td>" for text, best in row
        )
        + "</tr>"
        for (name, _), *row in rows
    )
    unit = escape(flux_unit(comparison.cube.unit))
    note = f"Fluxes are in {unit}."
    if comparison.sky:
        note += (
            " SNR compares the model with the true sky, pixel by pixel and through the beam; "
            "higher "
            "is better. WMSE is the mean square of their difference through the PSF. The true mean "
            f"flux is {comparison.sky.flux.mean():.4g} {unit}."
        )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="table">{table}</div><p>{note}</p>'


def _image(figure: Figure, name: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{name}" src="data:image/png;base64,{encoded}">'
