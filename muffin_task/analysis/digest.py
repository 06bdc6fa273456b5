"""The figures and images that a report shows, taken from the cubes one band at a time."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from muffin_task import formats
from muffin_task.analysis.spectral_index import IndexFit, gain_planes
from muffin_task.deconvolution.noise import robust_rms
from muffin_task.deconvolution.norms import energy, finite_part
from muffin_task.errors import InputError
from muffin_task.formats.brightness import units_of
from muffin_task.operators.convolution import Convolution, Psf, whole
from muffin_task.sky import Beam, convolve_with_beam, fit_beams
from muffin_task.sky.beam import FWHM_PER_SIGMA, area_of
from muffin_task.sky.beam_fit import find_peak
from muffin_task.sky.moments import FAINTEST_LINE, LineAxis

Pixel = tuple[int, int]  # x, y

HISTOGRAM_EDGES = np.linspace(-10, 10, 81)  # in σ
_NARROW, _LINE_BANDS = 0.02, 16  # so many bands within that part of the frequency hold a line
_THUMBNAIL_SIDE, _THUMBNAIL_VOXELS = 640, 4e6  # at most, which keeps the page to some megabytes


@dataclass(frozen=True)
class Run:
    """One method's cubes, and what its summary file says if it has one."""

    name: str
    model: formats.Cube
    residual: formats.Cube | None  # None for the true sky
    summary: Mapping[str, Any] = field(default_factory=dict)
    # Rows of the tables, for the first polarisation.
    components: Sequence[Any] = ()
    regions: Sequence[Any] = ()
    error: formats.Cube | None = None
    antenna_gains: np.ndarray | None = None
    # If the lines were parted from the continuum.
    line: formats.Cube | None = None
    mask: formats.Cube | None = None
    continuum: formats.Cube | None = None

    @classmethod
    def from_files(cls, name: str, paths: Mapping[str, Path], summary: Mapping[str, Any]) -> "Run":
        """``paths`` are those of a job's products, by their suffixes."""
        from astropy.table import Table

        def rows(suffix: str) -> Sequence[Any]:
            if suffix not in paths:
                return ()
            text = paths[suffix].read_text(encoding="utf-8")
            table = Table.read(text.split("\n"), format="ascii.ecsv")
            return table[table["stokes"] == model.stokes[0]] if len(model.stokes) > 1 else table

        model, residual = (formats.open_cube(paths[f"{k}.fits"]) for k in ("model", "residual"))
        tables = rows("components.ecsv"), rows("regions.ecsv")
        kinds = ["error", *["line", "mask", "continuum"] * ("line.fits" in paths)]
        cubes: dict[str, Any] = {
            kind: formats.open_cube(paths[f"{kind}.fits"])
            for kind in kinds
            if f"{kind}.fits" in paths
        }
        return cls(name, model, residual, summary, *tables, **cubes)


def shrunk(image: np.ndarray, step: int, reduce: Callable[..., np.ndarray]) -> np.ndarray:
    height, width = (n // step for n in image.shape)
    blocks = image[: height * step, : width * step].reshape(height, step, width, step)
    return reduce(blocks, axis=(1, 3)).astype(np.float32)


class Digest:
    """Of one run. Images are means over the live bands."""

    def __init__(self, run: Run, index_fit: IndexFit | None) -> None:
        self.run, self._index_fit = run, index_fit
        bands, *shape = run.model.shape
        self.model, self.restored, self.residual = np.zeros((3, *shape))
        self.flux, self.residual_rms, self.noise = np.full((3, bands), np.nan)
        self.histogram = np.zeros(len(HISTOGRAM_EDGES) - 1)  # of the residual over the noise
        least = max(
            max(shape) / _THUMBNAIL_SIDE, (bands * math.prod(shape) / _THUMBNAIL_VOXELS) ** 0.5
        )
        self.step = min(math.ceil(least), *shape)  # pixels in one of a thumbnail
        blank = np.full([n // self.step for n in shape], np.nan, np.float32)
        self.thumbnails = {kind: [blank] * bands for kind in ("restored", "residual")}
        self.errors = np.zeros(3)  # summed squares: plain, through the beam, through the PSF
        self.spectra = np.empty((2, 0, bands))  # of the model and of its smoothed copy, by pixel
        self.index: np.ndarray | None = None
        # Of a line cube: the sums for its moments, and its flux in each band.
        self.line_sums = np.zeros((3, *shape))
        self.profile = np.full(bands, np.nan)

    def add(
        self,
        band: int,
        model: np.ndarray,
        smooth: np.ndarray,
        residual: np.ndarray,
        part: float,
        gain: np.ndarray | float,
        peak: float,
    ) -> None:
        """``peak`` is that of the PSF."""
        self.model += part * model
        self.restored += part * (smooth + residual)
        self.residual += part * residual
        known = residual[np.isfinite(residual)].astype(float)
        self.residual_rms[band] = np.sqrt(energy(known) / known.size) if known.size else np.nan
        if self.run.residual is not None and known.size:
            stated = self.run.summary.get("noise")
            self.noise[band] = (
                (stated[band] or 0) / peak if stated is not None else robust_rms(known)
            )
            # What lies beyond the edges counts in the outermost bins.
            sigmas = np.clip(known / (self.noise[band] or np.inf), *HISTOGRAM_EDGES[[0, -1]])
            self.histogram += np.histogram(sigmas, HISTOGRAM_EDGES)[0]
            self.thumbnails["restored"][band] = shrunk(smooth + residual, self.step, np.max)
            self.thumbnails["residual"][band] = shrunk(residual, self.step, np.mean)
        if self._index_fit is not None:
            self._index_fit.add(band, model, residual, gain)

    def add_line(
        self, band: int, smooth: np.ndarray, residual: np.ndarray, area: float, axis: LineAxis
    ) -> None:
        """``area`` is the beam's, in pixels. Without a line cube all of the model counts."""
        line = smooth + residual
        is_line = np.abs(smooth) > FAINTEST_LINE * self.noise[band]
        if self.run.line and self.run.mask:
            one = slice(band, band + 1)
            line, is_line = self.run.line.read(bands=one)[0], self.run.mask.read(bands=one)[0] > 0
            self.thumbnails["restored"][band] = shrunk(line, self.step, np.max)
        inside = np.where(is_line, finite_part(line), 0)
        self.line_sums += axis.powers[:, band, None, None] * inside
        self.profile[band] = inside.sum() / area

    def finish(self) -> None:
        if (error := self.run.error) is not None:
            self.thumbnails["error"] = [
                shrunk(plane, self.step, np.mean) for plane in error.planes()
            ]
        if self._index_fit is not None:
            self.index = self._index_fit.solve().alpha


class Comparison:
    """The digests of runs on the same data. It describes the first polarisation."""

    def __init__(
        self,
        dirty: formats.Cube,
        psf: formats.Cube,
        runs: Sequence[Run],
        truth: formats.Cube | None,
        periodic: bool,
        pixels: Sequence[Pixel] = (),
        gains: formats.Cube | None = None,
    ) -> None:
        self.cube, self._psf, self._periodic = dirty, psf, periodic
        self.beams = [
            fit_beams(kernel[None], dirty.pixel_matrix)[0] if np.isfinite(image).any() else None
            for kernel, image in zip(psf.planes(), dirty.planes(), strict=True)
        ]
        if not any(self.beams):
            raise InputError(f"every band of {dirty.name} is flagged")
        self.axis = _line_axis(dirty, runs[0])  # only a line cube has one
        self.sky = truth and self._digest(Run("True sky", truth, None))
        self.digests = [self._digest(run) for run in runs]
        self.all = [self.sky, *self.digests] if self.sky else self.digests
        self.dirty, self._signal = np.zeros(dirty.shape[1:]), np.zeros(2)
        self._roughness = np.zeros(dirty.shape[1:])
        self._read_bands(gain_planes(gains))
        self.pixels = list(pixels) or self._choose_pixels()
        for digest in self.all:
            digest.finish()
            digest.spectra = np.stack(
                list(map(self._at_pixels, self.beams, digest.run.model.planes())), axis=-1
            )

    def beam_of(self, digest: Digest) -> Beam:
        """That of the middle band, or the one beam of its lines."""
        if digest.run.line:
            return next(filter(None, digest.run.summary["beams"]))
        live = [beam for beam in self.beams if beam]
        return live[len(live) // 2]

    @property
    def beam_width(self) -> float:
        """In pixels."""
        return math.sqrt(self._area(self.beam_of(self.digests[0])) / (2 * math.pi)) * FWHM_PER_SIGMA

    def _area(self, beam: Beam) -> float:
        return area_of(beam.covariance(self.cube.pixel_matrix))

    def metrics(self, digest: Digest) -> dict[str, Any]:
        summary, mean = digest.run.summary, digest.residual[np.isfinite(digest.residual)]
        figures = {
            **{
                key: summary.get(key)
                for key in ("seconds", "peak_memory", "iterations", "stop_reason")
            },
            **units_of(self.cube),
            "flux": digest.flux,
            "residual_rms": digest.residual_rms,
            "mean_residual_rms": np.sqrt(np.mean(mean**2)) if mean.size else np.nan,
        }
        if self.sky:
            with np.errstate(divide="ignore", invalid="ignore"):
                figures["snr"], figures["snr_at_beam"] = 10 * np.log10(
                    self._signal / digest.errors[:2]
                )
            figures["wmse"] = digest.errors[2] / np.prod(self.cube.shape)
        return figures

    def _digest(self, run: Run) -> Digest:
        frequencies = self.cube.frequencies
        if frequencies is None or sum(map(bool, self.beams)) < 2 or self.axis is not None:
            return Digest(run, None)
        return Digest(run, IndexFit(frequencies, self.beams, self.cube.pixel_matrix))

    def _read_bands(self, gains: Iterator[np.ndarray | float]) -> None:
        part, recent = 1 / sum(map(bool, self.beams)), list[np.ndarray]()
        models = zip(*(d.run.model.planes() for d in self.all), strict=True)
        residuals = [d.run.residual and d.run.residual.planes() for d in self.all]
        for band, (dirty, psf, planes) in enumerate(
            zip(self.cube.planes(), self._psf.planes(), models, strict=True)
        ):
            gain = next(gains)
            skies = [finite_part(plane).astype(float) for plane in planes]
            rests = [next(source) if source else np.zeros_like(dirty) for source in residuals]
            for digest, sky in zip(self.all, skies, strict=True):
                digest.flux[band] = sky.sum()
            recent = [*recent[-2:], skies[0]]
            if len(recent) == 3:
                self._roughness = np.maximum(
                    self._roughness, np.abs(recent[0] - 2 * recent[1] + recent[2])
                )
            if (beam := self.beams[band]) is None:
                continue
            peak, *centre = find_peak(psf)
            self.dirty += part * dirty / peak
            covariance = beam.covariance(self.cube.pixel_matrix)
            smooth = [convolve_with_beam(sky, covariance) for sky in skies]
            for digest, *images in zip(self.all, skies, smooth, rests, strict=True):
                digest.add(band, images[0], images[1], images[2], part, gain, peak)
                if self.axis is not None and digest is not self.sky:
                    area = self._area(self.beam_of(digest) if digest.run.line else beam)
                    digest.add_line(band, images[1], images[2], area, self.axis)
            if self.sky:
                self._add_errors(skies, smooth, Psf(psf[None], (centre[0], centre[1]), np.ones(1)))

    def _add_errors(self, skies: list[np.ndarray], smooth: list[np.ndarray], psf: Psf) -> None:
        image = whole(self.cube.shape[1:])
        convolution = Convolution(psf, image, image, self._periodic, np.dtype(float))
        response = convolution.response(0)
        self._signal += energy(skies[0]), energy(smooth[0])
        for digest, sky, seen in zip(self.digests, skies[1:], smooth[1:], strict=True):
            error = sky - skies[0]
            digest.errors += [
                energy(e) for e in (error, seen - smooth[0], convolution.forward(error, response))
            ]

    def _choose_pixels(self) -> list[Pixel]:
        """The brightest, the one with the sharpest spectral feature, and a faint one."""
        model, restored = self.all[0].model, finite_part(self.all[0].restored)
        faint = -np.abs(restored - 0.1 * restored.max()) - (model <= 0) * restored.max()
        places = (
            divmod(int(score.argmax()), score.shape[1])
            for score in (model, self._roughness, faint)
            if score.any()
        )
        return list(dict.fromkeys((x, y) for y, x in places)) or [(0, 0)]

    def _at_pixels(self, beam: Beam | None, model: np.ndarray) -> np.ndarray:
        model = finite_part(model)
        smooth = np.full_like(model, np.nan)
        if beam is not None:
            smooth = convolve_with_beam(model, beam.covariance(self.cube.pixel_matrix))
        return np.array([[image[y, x] for x, y in self.pixels] for image in (model, smooth)])


def _line_axis(cube: formats.Cube, run: Run) -> LineAxis | None:
    """Without a rest frequency, velocities count from the middle of the bands."""
    bands, frequencies = cube.shape[0], cube.frequencies
    is_narrow = frequencies is not None and np.ptp(frequencies) < _NARROW * frequencies.mean()
    is_asked = getattr(run.summary.get("imaging"), "is_line_cube", False) and bands > 1
    if not (run.line or is_asked or (is_narrow and bands >= _LINE_BANDS)):
        return None
    return LineAxis.of(bands, frequencies, cube.coordinates.spectral.rest_frequency)
