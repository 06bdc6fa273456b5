"""The report: one HTML page with its figures inside it."""

import base64
import io
from collections.abc import Iterator, Sequence
from html import escape
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.coordinates import Angle
from matplotlib import style
from matplotlib.figure import Figure

from muffin_task.analysis import figures, sky_panels, viewer
from muffin_task.analysis.digest import Comparison
from muffin_task.analysis.metrics_table import cells
from muffin_task.formats.brightness import flux_unit
from muffin_task.formats.region_table import LINE_COLUMNS
from muffin_task.version import __version__

_ZOOMING = "Scroll to zoom, and drag to pan; all images follow. The white ellipse is the beam."
_BANDS = (
    "Drag the slider, or use the arrow keys. The bright scale is logarithmic above 3σ. Rings mark "
    "the compact components; rest the pointer on one for its flux."
)
_REGIONS = "With their 1σ errors, which leave out calibration."
_DPI = 100


class _Section(NamedTuple):
    name: str
    text: str
    body: str  # HTML; blank if the run has no use for the section


def write_report(path: Path, comparison: Comparison, title: str) -> None:
    """``title`` names the data."""
    # The user's own style, with LaTeX or a dark background, must not decide how the page looks.
    with style.context("default"):
        sections = [section for section in _sections(comparison) if section.body]
    sections[0] = sections[0]._replace(text=f"{sections[0].text} {_ZOOMING}")
    names = [digest.run.name for digest in comparison.digests]
    heading = escape(" and ".join(filter(None, [", ".join(names[:-1]), names[-1]])))
    facts = "".join(
        f"<dt>{key}</dt><dd>{escape(value)}</dd>" for key, value in _facts(comparison, title)
    )
    links = "".join(f'<a href="#s{n}">{section.name}</a>' for n, section in enumerate(sections))
    body = "\n".join(
        f'<section><h2 id="s{n}">{name}</h2><p>{text}</p>{content}</section>'
        for n, (name, text, content) in enumerate(sections)
    )
    sheet = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    page = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{heading}: {escape(title)}</title><style>{sheet}</style></head>
<body><h1>{heading}</h1>{_warnings(comparison)}<dl>{facts}</dl>
{_table(comparison)}
<nav>{links}</nav>
{body}
<p>Made by muffin-task {__version__}.</p>
{viewer.script(comparison.cube, sky_panels.first_view(comparison))}</body></html>
"""
    path.write_text(page, encoding="utf-8", errors="replace")


def _sections(comparison: Comparison) -> Iterator[_Section]:
    cube = comparison.cube
    has_bands = cube.shape[0] > 1
    means = "Means over the bands. " * has_bands
    has_components = any(len(digest.run.components) for digest in comparison.digests)
    rings = '<label><input type="checkbox" id="marks" checked> Ring the components</label>'
    rings *= has_components

    def images(name: str, text: str, shown: Sequence[viewer.Panel], controls: str = "") -> _Section:
        return _Section(name, text, viewer.panels(shown, cube, 0, controls) if shown else "")

    def graph(name: str, text: str, figure: Figure | None) -> _Section:
        return _Section(name, text, _image(figure, name) if figure else "")

    if has_bands:
        yield _Section(
            "Bands" if comparison.axis is None else "Channels", _BANDS, _bands(comparison, rings)
        )
    yield images(
        "Moment maps",
        "Within the lines' mask. The last two are blank where the line is faint.",
        sky_panels.moments(comparison),
    )
    yield graph("Integrated spectrum", "The flux within that mask.", figures.profile(comparison))
    yield images(
        "Continuum", "The restored image without its lines.", sky_panels.continuum(comparison)
    )
    yield images(
        "Restored images",
        f"{means}Each model through the beam, plus its residual.",
        sky_panels.restored(comparison),
        rings * (not has_bands),
    )
    if any(len(digest.run.regions) for digest in comparison.digests):
        spectra = graph("Regions", "", figures.region_spectra(comparison)).body
        yield _Section("Regions", _REGIONS, _regions(comparison) + spectra)
    yield images(
        "Models", f"{means}The sky that was found, without a beam.", sky_panels.models(comparison)
    )
    yield images(
        "Residuals",
        f"{means}A good one looks like noise, with no trace of the sources.",
        sky_panels.residuals(comparison),
    )
    if not has_bands:
        errors = [panel for panel in sky_panels.by_band(comparison) if ": error" in panel.title]
        yield images("Errors", "Of the model, at the restoring beam.", errors)
    yield graph(
        "Residual against the noise",
        "A tail to the right is emission that the model lacks. Tails on both sides are usually "
        "errors of calibration. The outermost bins also count all that lies beyond them.",
        figures.histogram(comparison),
    )
    yield graph(
        "By band", "The model's total flux and the residual's rms.", figures.by_band(comparison)
    )
    yield graph(
        "Spectra",
        "Of the model at single pixels, counted from 0, and of the model through each band's beam.",
        figures.spectra(comparison),
    )
    yield images(
        "Spectral index",
        "α in S ∝ ν^α, at a beam common to all bands. It is blank below 10σ.",
        sky_panels.spectral_indices(comparison),
    )
    yield graph(
        "Self-calibration",
        "The gains that were removed, coloured by antenna, and the noise after each round.",
        figures.self_calibration(comparison),
    )
    yield graph(
        "Iterations",
        "MUFFIN first tunes its two weights by their estimated risk, and then solves afresh.",
        figures.iterations(comparison),
    )


def _bands(comparison: Comparison, controls: str) -> str:
    cube, axis, first = comparison.cube, comparison.axis, comparison.digests[0]
    names = [f"{'Band' if axis is None else 'Channel'} {n}" for n in range(cube.shape[0])]
    if cube.frequencies is not None:
        names = [f"{n}, {f / 1e6:.7g} MHz" for n, f in zip(names, cube.frequencies, strict=True)]
        if axis is not None:
            names = [f"{n}, {v:.5g} km/s" for n, v in zip(names, axis.places, strict=True)]
    beams = first.run.summary["beams"] if first.run.line else comparison.beams
    shown, start = sky_panels.by_band(comparison), sky_panels.first_band(comparison)
    return viewer.slider(shown, cube, names, beams, start) + viewer.panels(
        shown, cube, start, controls
    )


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
    def stated(value: Any, error: Any, form: str) -> str:
        value, error = (float(np.ma.filled(number, np.nan)) for number in (value, error))
        return f"{value:{form}} ± {error:.2g}" if np.isfinite(value) else ""

    middle = comparison.cube.shape[0] // 2
    unit = escape(flux_unit(comparison.cube.unit))
    regions = [row for digest in comparison.digests for row in digest.run.regions]
    columns = {"flux": f"Flux in band {middle}, {unit}"}
    if comparison.axis is None and comparison.cube.shape[0] > 1:
        columns["alpha"] = "Spectral index"
    for name in (name for name in LINE_COLUMNS if name in regions[0].colnames):
        own = escape(str(regions[0].table[name].unit or ""))
        columns[name] = f"{name.replace('_', ' ').capitalize()}, {own}"

    def cell(row: Any, name: str) -> str:
        value, error = (np.ravel(row[key]) for key in (name, f"{name}_error"))
        index = middle * (name == "flux")
        return f"<td>{stated(value[index], error[index], '.3f' if name == 'alpha' else '.6g')}</td>"

    rows = "".join(
        f'<tr><th scope="row">{escape(str(row["name"]))}</th>'
        f"{''.join(cell(row, name) for name in columns)}</tr>"
        for row in regions
    )
    titles = ("Region", *columns.values())
    head = "".join(f'<th scope="col">{title}</th>' for title in titles)
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
    return f'<div class="table">{table}</div>'


def _facts(comparison: Comparison, title: str) -> Iterator[tuple[str, str]]:
    cube = comparison.cube
    bands, height, width = cube.shape
    yield "Data", title
    yield "Cube", f"{width} × {height} × {bands}, Stokes {cube.stokes[0]}"
    if cube.frequencies is not None:
        low, high = (f"{end / 1e9:.7g}" for end in np.sort(cube.frequencies)[[0, -1]])
        yield ("Bands", f"{low} to {high} GHz") if bands > 1 else ("Frequency", f"{low} GHz")
    if comparison.axis is not None and (rest := cube.coordinates.spectral.rest_frequency):
        frame = cube.coordinates.spectral.frame_cards.get("SPECSYS", "")
        yield "Velocities", f"radio, from {rest / 1e6:.9g} MHz {frame}"
    beam = next(filter(None, comparison.beams))
    if (sky := cube.coordinates.sky) is not None:
        longitude, latitude = np.ravel(sky.wcs_pix2world(width // 2, height // 2, 0))
        east = Angle(longitude, "deg").to_string(
            "hourangle" if sky.wcs.lngtyp == "RA" else "deg", precision=3, pad=True
        )
        north = Angle(latitude, "deg").to_string("deg", precision=2, pad=True, alwayssign=True)
        yield "Centre", f"{sky.wcs.lngtyp} {east}, {sky.wcs.lattyp} {north} {sky.wcs.radesys}"
    unit = "pixels" if sky is None else "arcsec"
    yield "First beam", f"{beam.major:.3g} × {beam.minor:.3g} {unit}"
    for digest in comparison.digests:
        if summary := digest.run.summary:
            yield (
                escape(digest.run.name),
                f"{summary['iterations']} iterations; stop reason: {summary['stop_reason']}",
            )
    if dish := comparison.digests[0].run.summary.get("single_dish"):
        ratio = "too little overlap to compare the flux scales"
        if dish["flux_ratio"] is not None:
            ratio = f"{dish['flux_ratio']:.2f} ± {dish['flux_ratio_error']:.2f} of the array's flux"
        yield "Single dish", f"{dish['file']}; {ratio}"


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
            "higher is better. WMSE is the mean square of their difference through the PSF. "
            f"The true mean flux is {comparison.sky.flux.mean():.4g} {unit}."
        )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    return f'<div class="table">{table}</div><p>{note}</p>'


def _image(figure: Figure, name: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{name}" src="data:image/png;base64,{encoded}">'
