"""The report's figures. They use no pyplot, so the caller's Matplotlib backend is left alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.figure import Figure
from scipy import special

from muffin_task.analysis.digest import HISTOGRAM_EDGES, Comparison, Digest
from muffin_task.formats.brightness import flux_unit, output_unit

_MOST_REGIONS = 12  # whose spectra are drawn
_MOST_GAINS = 20_000  # dots; more would only cover each other
_WIDTH = 11.0  # inches
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_OFFSET_UNITS = ((3600.0, "deg"), (60.0, "arcmin"), (1.0, "arcsec"), (1e-3, "mas"), (1e-6, "µas"))

Panels = Sequence[tuple[str, np.ndarray]]


def models(comparison: Comparison) -> Figure:
    panels = [(digest.run.name, digest.model) for digest in comparison.all]
    # CLEAN's spikes would set a scale on which nothing else shows.
    return _images(comparison, panels, _unit(comparison, "pixel"), _scales(panels[:1], 0.3))


def restored(comparison: Comparison) -> Figure:
    panels = [("Dirty", comparison.dirty), *((d.run.name, d.restored) for d in comparison.digests)]
    return _images(comparison, panels, _unit(comparison, "beam"), _scales(panels, 0.4))


def residuals(comparison: Comparison) -> Figure:
    panels = [(digest.run.name, digest.residual) for digest in comparison.digests]
    top = _largest(np.abs([image for _, image in panels]))
    scales = [colors.Normalize(-top, top), colors.SymLogNorm(top / 10, vmin=-top, vmax=top)]
    return _images(comparison, panels, _unit(comparison, "beam"), scales, "RdBu_r")


def spectral_indices(comparison: Comparison) -> Figure | None:
    panels = [(d.run.name, d.index) for d in comparison.all if d.index is not None]
    if not panels:
        return None
    if comparison.sky:
        # Free of noise, the true sky has an index far beyond where any method can have one.
        measured = np.isfinite([image for _, image in panels[1:]]).any(axis=0)
        panels[0] = panels[0][0], np.where(measured, panels[0][1], np.nan)
    values = np.concatenate([image[np.isfinite(image)] for _, image in panels])
    if not values.size:
        return None
    low, high = np.percentile(values, [3, 97])
    return _images(comparison, panels, "α", [colors.Normalize(low - 0.05, high + 0.05)], "viridis")


def histogram(comparison: Comparison) -> Figure:
    figure, ((axis,),) = _plots(1, 1, 3.2)
    total = max(digest.histogram.sum() for digest in comparison.digests)
    expected = total * np.diff(special.ndtr(HISTOGRAM_EDGES))
    axis.stairs(expected, HISTOGRAM_EDGES, fill=True, color="#dddddd", label="Pure noise")
    for digest in comparison.digests:
        axis.stairs(digest.histogram, HISTOGRAM_EDGES, **_style(comparison, digest))
    axis.set(yscale="log", ylim=(0.5, None), xlabel="Residual, σ", ylabel="Pixels in all bands")
    axis.legend(frameon=False)
    return figure


def region_spectra(comparison: Comparison) -> Figure | None:
    digests = [digest for digest in comparison.digests if len(digest.run.regions)]
    if not digests:
        return None
    shown, frequencies = digests[0].run.regions[:_MOST_REGIONS], comparison.cube.frequencies
    places = np.arange(comparison.cube.shape[0]) if frequencies is None else frequencies / 1e9
    rows = -(-len(shown) // 3)
    figure, axes = _plots(rows, min(len(shown), 3), 2.8 * rows)
    for axis, region in zip(axes.flat, shown, strict=False):
        spectrum = (np.ma.filled(np.ravel(region[key]), np.nan) for key in ("flux", "flux_error"))
        axis.errorbar(places, *spectrum, fmt=".", color=_COLOURS[0])
        axis.set_title(_plain(str(region["name"])[:40]))
        axis.set_xlabel("Band" if frequencies is None else "Frequency, GHz")
    for axis in axes[:, 0]:
        axis.set_ylabel(f"Flux, {_plain(flux_unit(comparison.cube.unit))}")
    for axis in axes.flat[len(shown) :]:
        axis.set_visible(False)
    return figure


def by_band(comparison: Comparison) -> Figure:
    figure, axes = _plots(1, 2, 3.2)
    for digest in comparison.all:
        _spectrum(axes[0, 0], comparison, digest, digest.flux)
        if digest is not comparison.sky:
            _spectrum(axes[0, 1], comparison, digest, digest.residual_rms)
    axes[0, 0].set_ylabel(f"Model flux, {_plain(flux_unit(comparison.cube.unit))}")
    axes[0, 1].set_ylabel(f"Residual rms, {_unit(comparison, 'beam')}")
    axes[0, 1].set_ylim(bottom=0, top=1.1 * axes[0, 1].get_ylim()[1])
    axes[0, 0].legend(frameon=False)
    return figure


def spectra(comparison: Comparison) -> Figure:
    figure, axes = _plots(2, len(comparison.pixels), 5.4)
    for (row, column), axis in np.ndenumerate(axes):
        for digest in comparison.all:
            _spectrum(axis, comparison, digest, digest.spectra[row, column])
    for axis, (x, y) in zip(axes[0], comparison.pixels, strict=True):
        axis.set(title=f"Pixel x = {x}, y = {y}", xlabel="")
    axes[0, 0].set_ylabel(f"Model, {_unit(comparison, 'pixel')}")
    axes[1, 0].set_ylabel(f"At the beam, {_unit(comparison, 'beam')}")
    axes[0, 0].legend(frameon=False)
    return figure


def iterations(comparison: Comparison) -> Figure | None:
    titles = {
        "mu": "μ, the spatial weight",
        "gamma": "γ, the spectral weight",
        "risk": "Estimated risk",
        "change": "Relative change of the model",
        "residual_rms": "Residual rms",
        "peak_residual": "Peak of CLEAN's mean residual",
    }
    curves = {
        key: [(d, points) for d in comparison.digests if (points := _history(d, key))]
        for key in titles
    }
    if not (keys := [key for key in titles if curves[key]]):
        return None
    rows = -(-len(keys) // 3)
    figure, axes = _plots(rows, min(len(keys), 3), 2.8 * rows)
    for axis, key in zip(axes.flat, keys, strict=False):
        for digest, points in curves[key]:
            axis.plot(
                *zip(*points, strict=True),
                marker="." if len(points) < 30 else "",
                **_style(comparison, digest),
            )
        values = [value for _, points in curves[key] for _, value in points]
        axis.set(title=titles[key], xlabel="Iteration")
        if min(values) > 0 and max(values) > 20 * min(values):
            axis.set_yscale("log")
        axis.legend(frameon=False)
    for axis in axes.flat[len(keys) :]:
        axis.set_visible(False)
    return figure


def self_calibration(comparison: Comparison) -> Figure | None:
    digest = comparison.digests[0]
    if (gains := digest.run.antenna_gains) is None or not len(gains):
        return None
    figure, axes = _plots(1, 3, 3.4)
    phases, amplitudes, noise = axes[0]
    hours = ((gains["start"] + gains["end"]) / 2 - gains["start"].min()) / 3600
    shown = np.random.default_rng(0).permutation(len(gains))[:_MOST_GAINS]
    dots = {"c": gains["antenna"][shown] % 20, "cmap": "tab20", "s": 9, "linewidths": 0}
    for axis, name in ((phases, "phase"), (amplitudes, "amplitude")):
        axis.scatter(hours[shown], gains[name][shown], **dots)
        axis.set_xlabel("Hours from the start")
    phases.set_ylabel("Phase, degrees")
    amplitudes.set_ylabel("Amplitude")
    levels = [cycle["residual_rms"] for cycle in digest.run.summary["cycles"]]
    noise.plot(1 + np.arange(len(levels)), levels, marker="o", **_style(comparison, digest))
    noise.set(xlabel="Round", ylabel=f"Residual rms, {_unit(comparison, 'beam')}", ylim=(0, None))
    noise.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return figure


def _history(digest: Digest, key: str) -> list[tuple[int, float]]:
    records = digest.run.summary.get("history", ())
    return [(record["iteration"], record[key]) for record in records if record.get(key)]


def _images(
    comparison: Comparison,
    panels: Panels,
    label: str,
    scales: Sequence[Any],
    palette: str = "magma",
) -> Figure:
    _, height, width = comparison.cube.shape
    side = min(3.4, (_WIDTH - 1.6) / len(panels))
    size = (
        side * len(panels) + 1.6,
        side * float(np.clip(height / width, 0.4, 1.5)) * len(scales) + 0.8,
    )
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(len(scales), len(panels), squeeze=False, sharex=True, sharey=True)
    extent, labels = _sky_axes(comparison)
    palette_colours = colormaps[palette].with_extremes(bad="#e8e8e8")
    for row, scale in zip(axes, scales, strict=True):
        for axis, (_, image) in zip(row, panels, strict=True):
            drawn = axis.imshow(
                image, origin="lower", norm=scale, cmap=palette_colours, extent=extent
            )
        bar = figure.colorbar(
            drawn, ax=list(row), label=label, shrink=0.9, format=ticker.FormatStrFormatter("%.2g")
        )
        if isinstance(scale, colors.PowerNorm | colors.SymLogNorm):
            bar.set_ticks(scale.inverse(np.linspace(0, 1, 5)).tolist())
        row[0].set_ylabel(labels[1])
    for top, bottom, (name, _) in zip(axes[0], axes[-1], panels, strict=True):
        top.set_title(_plain(name))
        bottom.set_xlabel(labels[0])
    return figure


def _sky_axes(comparison: Comparison) -> tuple[tuple[float, float, float, float], tuple[str, str]]:
    """Offsets from the middle pixel; pixels where the axes do not run along the sky's."""
    (_, height, width), matrix = comparison.cube.shape, comparison.cube.pixel_matrix
    sky = comparison.cube.coordinates.sky
    if (
        matrix is None
        or sky is None
        or np.abs(matrix[[0, 1], [1, 0]]).max() > 1e-3 * np.abs(matrix).max()
    ):
        return (-0.5, width - 0.5, -0.5, height - 0.5), ("x, pixels", "y, pixels")
    reach = abs(matrix[0, 0]) * width / 2
    size, unit = next((pair for pair in _OFFSET_UNITS if reach > 2 * pair[0]), _OFFSET_UNITS[-1])
    x, y = (
        (np.array([0, n]) - n // 2 - 0.5) * step / size
        for n, step in zip((width, height), np.diag(matrix), strict=True)
    )
    names = ("RA", "Dec") if sky.wcs.lngtyp == "RA" else ("Longitude", "Latitude")
    return (x[0], x[1], y[0], y[1]), (f"{names[0]} offset, {unit}", f"{names[1]} offset, {unit}")


def _scales(panels: Panels, power: float) -> list[colors.Normalize]:
    top = _largest(np.array([image for _, image in panels]))
    return [colors.Normalize(0, top), colors.PowerNorm(power, 0, top, clip=True)]


def _largest(values: np.ndarray) -> float:
    return float(values.max(where=np.isfinite(values), initial=0)) or 1.0


def _plots(rows: int, columns: int, height: float) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(color="#eeeeee")
    return figure, axes


def _spectrum(axis: Any, comparison: Comparison, digest: Digest, values: np.ndarray) -> None:
    frequencies = comparison.cube.frequencies
    places = np.arange(len(values)) if frequencies is None else frequencies / 1e9
    order, marker = np.argsort(places), "." if len(values) <= 16 else ""
    axis.plot(places[order], values[order], marker=marker, **_style(comparison, digest))
    axis.set_xlabel("Band" if frequencies is None else "Frequency, GHz")


def _style(comparison: Comparison, digest: Digest) -> dict[str, Any]:
    if digest is comparison.sky:
        return {"label": digest.run.name, "color": "#b0b0b0", "linewidth": 4}
    colour = _COLOURS[comparison.digests.index(digest) % len(_COLOURS)]
    return {"label": _plain(digest.run.name), "color": colour, "linewidth": 1.4}


def _unit(comparison: Comparison, per: str) -> str:
    return _plain(output_unit(comparison.cube.unit, per))


def _plain(text: str) -> str:
    """Matplotlib would read what stands between dollar signs as mathematics."""
    return text.replace("$", r"\$")
