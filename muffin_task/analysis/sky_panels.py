"""Which images of the sky the report shows, and on which scales."""

import math
from collections.abc import Sequence
from html import escape

import numpy as np

from muffin_task.analysis.digest import Comparison, Digest, shrunk
from muffin_task.analysis.viewer import Panel, Scale
from muffin_task.deconvolution.noise import robust_rms
from muffin_task.formats.brightness import brightness_unit, flux_unit, output_unit

_RESIDUAL_RANGE, _KNEE = 5.0, 3.0  # in σ
_LARGEST_SIDE = 1024  # pixels of a panel, which keeps the page to some megabytes
_MOST_RINGS = 2000
_SEEN, _SEEN_PART = 5.0, 1e-3  # in σ and of the peak; the first view holds what exceeds both
_STRAYS = 2  # per cent of those pixels on each side, which the first view may leave out
_LEAST_VIEW = 16  # beams


def by_band(comparison: Comparison) -> list[Panel]:
    """Every band has the same scales, so that a line stands out."""
    unit = brightness_unit(comparison.cube.unit)
    first = comparison.digests[0]
    noise = float(np.nanmedian(first.noise)) or 1.0
    top = max(_highest(first.thumbnails["restored"]), _RESIDUAL_RANGE * noise)
    scales = {"restored": _bright(top, noise), "residual": _signed(_RESIDUAL_RANGE * noise)}
    shown = []
    for digest in comparison.digests:
        for kind, planes in digest.thumbnails.items():
            scale = scales.get(kind) or Scale(0, _highest(planes) or 1.0, "viridis")
            name = "line" if kind == "restored" and digest.run.line else kind
            rings = _rings(comparison, digest) if kind == "restored" else ""
            title = f"{digest.run.name}: {name}, {unit}"
            shown.append(
                Panel(title, planes, scale, digest.step, comparison.beam_of(digest), rings)
            )
    return shown


def first_band(comparison: Comparison) -> int:
    digest = comparison.digests[0]
    if comparison.axis is not None and np.any(profile := np.nan_to_num(digest.profile)):
        return int(np.abs(profile).argmax())
    return int(np.argmax([_highest([plane]) for plane in digest.thumbnails["restored"]]))


def moments(comparison: Comparison) -> list[Panel]:
    if (axis := comparison.axis) is None:
        return []
    units = axis.units(brightness_unit(comparison.cube.unit))
    shown = []
    for digest in comparison.digests:
        total, centre, width = axis.moments(digest.line_sums)
        if not np.isfinite(total).any():
            continue
        # Where the line is faint the other two are noise.
        is_bright = np.abs(total) > _SEEN * np.nanmedian(digest.noise) * np.median(axis.widths)
        low, high = _range(centre[is_bright], (axis.places.min(), axis.places.max()))
        scales = (
            Scale(min(_range(total, (0, 0))[0], 0), _highest([total]), "magma"),
            Scale(low, high, "Spectral_r"),
            Scale(0, _range(width[is_bright], (0, 1))[1], "viridis"),
        )
        images = total, *(np.where(is_bright, image, np.nan) for image in (centre, width))
        for name, image, unit, scale in zip(
            ("integral", "velocity", "dispersion"), images, units, scales, strict=True
        ):
            shown.append(_panel(comparison, digest, f"{name}, {unit}", image, scale))
    return shown


def continuum(comparison: Comparison) -> list[Panel]:
    unit = brightness_unit(comparison.cube.unit)
    images = [(d, next(d.run.continuum.planes())) for d in comparison.digests if d.run.continuum]
    return [
        _panel(comparison, d, unit, image, _bright(_highest([image]), _noise(d)), True)
        for d, image in images
    ]


def restored(comparison: Comparison) -> list[Panel]:
    first = comparison.digests[0]
    unit = brightness_unit(comparison.cube.unit)
    scale = _bright(_highest([first.restored]), _noise(first))
    dirty = _panel(comparison, first, "", comparison.dirty, scale)._replace(title=f"Dirty, {unit}")
    return [
        dirty,
        *(_panel(comparison, d, unit, d.restored, scale, True) for d in comparison.digests),
    ]


def models(comparison: Comparison) -> list[Panel]:
    """A point may outshine the diffuse emission's pixels ten thousand times."""
    first, unit = comparison.all[0], output_unit(comparison.cube.unit, "pixel")
    knee = _KNEE * _noise(comparison.digests[0]) / comparison.beam_width**2
    scale = Scale(0, max(_highest([first.model]), knee), "magma", knee)
    return [_panel(comparison, d, unit, d.model, scale) for d in comparison.all]


def residuals(comparison: Comparison) -> list[Panel]:
    unit, noise = brightness_unit(comparison.cube.unit), _noise(comparison.digests[0])
    top = max(_highest([np.abs(d.residual) for d in comparison.digests]), _RESIDUAL_RANGE * noise)
    scale = _signed(top)._replace(knee=_KNEE * noise)
    return [_panel(comparison, d, unit, d.residual, scale) for d in comparison.digests]


def spectral_indices(comparison: Comparison) -> list[Panel]:
    maps = {d: d.index for d in comparison.all if d.index is not None}
    if comparison.sky in maps:
        # Free of noise, the true sky has an index far beyond where any method can have one.
        measured = np.isfinite([maps[d] for d in comparison.digests]).any(axis=0)
        maps[comparison.sky] = np.where(measured, maps[comparison.sky], np.nan)
    if not any(np.isfinite(image).any() for image in maps.values()):
        return []
    low, high = _range(np.array(list(maps.values())), (0, 0))
    scale = Scale(low - 0.05, high + 0.05, "viridis")
    return [_panel(comparison, d, "α", image, scale) for d, image in maps.items()]


def first_view(comparison: Comparison) -> tuple[float, float, float]:
    """The x, the y and the span of a square that holds the emission."""
    digest = comparison.digests[0]
    _, height, width = comparison.cube.shape
    sky = np.abs(np.nan_to_num(digest.restored - digest.residual))
    is_seen = sky > max(_SEEN * _noise(digest), _SEEN_PART * sky.max())
    if comparison.axis is not None and digest.line_sums[0].any():
        is_seen = np.abs(digest.line_sums[0]) > 0.05 * np.abs(digest.line_sums[0]).max()
    span = math.inf
    if is_seen.any():
        y, x = np.percentile(np.nonzero(is_seen), [_STRAYS, 100 - _STRAYS], axis=1).T
        span = 1.3 * max(np.ptp(x), np.ptp(y)) + 4 * comparison.beam_width
    span = max(span, _LEAST_VIEW * comparison.beam_width)
    if span >= max(height, width):
        return (width - 1) / 2, (height - 1) / 2, max(height, width)

    def middle(places: np.ndarray, size: int) -> float:
        margin = min(span, size) / 2
        return float(np.clip((places.min() + places.max() + 1) / 2, margin, size - margin)) - 0.5

    return middle(x, width), middle(y, height), float(span)


def _panel(
    comparison: Comparison,
    digest: Digest,
    what: str,
    image: np.ndarray,
    scale: Scale,
    has_rings: bool = False,
) -> Panel:
    step = min(math.ceil(max(image.shape) / _LARGEST_SIDE), *image.shape)
    plane = shrunk(image, step, np.max if scale.palette == "magma" else np.mean)
    rings = _rings(comparison, digest) if has_rings else ""
    title = f"{digest.run.name}: {what}"
    return Panel(title, [plane], scale, step, comparison.beam_of(digest), rings)


def _bright(top: float, noise: float) -> Scale:
    return Scale(-_KNEE * noise, max(top, _RESIDUAL_RANGE * noise), "magma", _KNEE * noise)


def _signed(top: float) -> Scale:
    return Scale(-top, top, "RdBu_r")


def _noise(digest: Digest) -> float:
    """Of the mean of the bands. Without any, a small part of the peak."""
    known = digest.residual[np.isfinite(digest.residual)]
    return (robust_rms(known) if known.size else 0) or 1e-4 * _highest([digest.restored]) or 1.0


def _highest(planes: Sequence[np.ndarray]) -> float:
    return max(float(plane.max(where=np.isfinite(plane), initial=0)) for plane in planes)


def _range(values: np.ndarray, otherwise: tuple[float, float]) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    return tuple(np.percentile(known, [2, 98]).tolist()) if known.size else otherwise


def _rings(comparison: Comparison, digest: Digest) -> str:
    """The brightest come first in the list."""
    unit, height = escape(flux_unit(comparison.cube.unit)), comparison.cube.shape[1]
    return "".join(
        f'<circle cx="{row["x"] + 0.5:.2f}" cy="{height - row["y"] - 0.5:.2f}"><title>'
        f"x = {row['x']:.2f}, y = {row['y']:.2f}: {np.mean(row['flux']):.3g} {unit}"
        "</title></circle>"
        for row in digest.run.components[:_MOST_RINGS]
    )
