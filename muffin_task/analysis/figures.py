"""The report's graphs. They use no pyplot, so the caller's Matplotlib backend is left alone."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from scipy import special

from muffin_task.analysis.digest import HISTOGRAM_EDGES, Comparison, Digest
from muffin_task.formats.brightness import flux_unit, output_unit

_MOST_REGIONS = 12  # whose spectra are drawn
_MOST_GAINS = 20_000  # dots; more would only cover each other
_WIDTH = 11.0  # inches
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


def profile(comparison: Comparison) -> Figure | None:
    if comparison.axis is None:
        return None
    figure, ((axis,),) = _plots(1, 1, 3.2)
    axis.axhline(0, color="#b0b0b0", linewidth=0.8)
    for digest in comparison.digests:
        _spectrum(axis, comparison, digest, digest.profile)
    axis.set_ylabel(f"Flux, {_plain(flux_unit(comparison.cube.unit))}")
    axis.legend(frameon=False)
    return figure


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
    if not digests or comparison.cube.shape[0] == 1:
        return None
    shown = digests[0].run.regions[:_MOST_REGIONS]
    places, label = _spectral_axis(comparison)
    rows = -(-len(shown) // 3)
    figure, axes = _plots(rows, min(len(shown), 3), 2.8 * rows)
    for axis, region in zip(axes.flat, shown, strict=False):
        spectrum = (np.ma.filled(np.ravel(region[key]), np.nan) for key in ("flux", "flux_error"))
        axis.errorbar(places, *spectrum, fmt=".", color=_COLOURS[0])
        axis.set_title(_plain(str(region["name"])[:40]))
        axis.set_xlabel(label)
    for axis in axes[:, 0]:
        axis.set_ylabel(f"Flux, {_plain(flux_unit(comparison.cube.unit))}")
    for axis in axes.flat[len(shown) :]:
        axis.set_visible(False)
    return figure


def by_band(comparison: Comparison) -> Figure | None:
    if comparison.cube.shape[0] == 1:
        return None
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


def spectra(comparison: Comparison) -> Figure | None:
    if comparison.cube.shape[0] == 1:
        return None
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
        key: [(d, points) for d in comparison.digests if len(points := _history(d, key)) > 1]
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


def _plots(rows: int, columns: int, height: float) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.ticklabel_format(axis="x", useOffset=False)
        axis.grid(color="#eeeeee")
    return figure, axes


def _spectrum(axis: Any, comparison: Comparison, digest: Digest, values: np.ndarray) -> None:
    places, label = _spectral_axis(comparison)
    order = np.argsort(places)
    shape = {"marker": "." if len(values) <= 16 else ""}
    if comparison.axis is not None:
        shape = {"drawstyle": "steps-mid"}
    axis.plot(places[order], values[order], **shape, **_style(comparison, digest))
    axis.set_xlabel(label)


def _spectral_axis(comparison: Comparison) -> tuple[np.ndarray, str]:
    frequencies = comparison.cube.frequencies
    if frequencies is None:
        return np.arange(comparison.cube.shape[0]), "Band"
    if comparison.axis is not None:
        return comparison.axis.places, "Velocity, km/s"
    return frequencies / 1e9, "Frequency, GHz"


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
