"""The spatial dictionary: a union of Daubechies bases, the pixel basis and the IUWT."""

from collections.abc import Sequence

import numpy as np
import pywt

from muffin_task.operators import daubechies, starlet
from muffin_task.operators.duals import DualStep, clip_dual, follow_dual
from muffin_task.operators.jit import inlined, kernel
from muffin_task.operators.scratch import Scratch
from muffin_task.operators.workspace import Layout, plan_layout, row_of

# Columns of the plan, which has one row per basis. The IUWT is marked by having no taps.
_TAPS, _LEVELS, _START, _STOP = range(4)


def _describe(name: str, height: int, width: int) -> tuple[int, int, int]:
    """Taps, levels and number of coefficients of a basis."""
    if name == "iuwt":
        scales = starlet.scale_count(height, width)
        return 0, scales, (scales + 1) * height * width
    if name == "dirac":
        return 2, 0, height * width
    taps = pywt.Wavelet(name).dec_len
    levels = pywt.dwt_max_level(min(height, width), taps)
    return taps, levels, daubechies.coefficient_count(height, width, levels)


class Dictionary:
    """The paper's W_s, for images of one shape.

    Parameters
    ----------
    bases
        Names among ``db1`` to ``db8``, ``dirac`` and ``iuwt``.

    Notes
    -----
    ‖W_s‖² is the number of bases: each is an isometry, except the IUWT, whose norm is 1.
    """

    def __init__(self, bases: Sequence[str], shape: tuple[int, int], dtype: np.dtype) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.norm_squared = len(bases)
        self._plan = np.zeros((len(bases), 4), np.intp)
        self._filters = np.zeros((len(bases), 3, daubechies.MAX_TAPS, 2), dtype)
        self.size = self._largest = 0
        for index, name in enumerate(bases):
            taps, levels, count = _describe(name, *shape)
            self._plan[index] = taps, levels, self.size, self.size + count
            if name.startswith("db"):
                self._filters[index] = daubechies.filter_table(name)
            self.size += count
            self._largest = max(self._largest, count)
        self._has_iuwt = "iuwt" in bases
        spare_plane = shape[0] * shape[1] * self._has_iuwt
        self._layout = plan_layout(*shape, self._largest + spare_plane)
        self._scratch = Scratch()
        self._nothing = np.empty(0, dtype)

    def analyse(self, image: np.ndarray) -> np.ndarray:
        """The ``size`` coefficients of an image, basis after basis."""
        coefficients = np.zeros((1, 1, self.size), self.dtype)
        images = np.ascontiguousarray(image, self.dtype)[None, None]
        self.step_dual(images, coefficients, 0, DualStep(1.0, np.inf), np.zeros_like(images))
        return coefficients[0, 0]

    def synthesise(self, coefficients: np.ndarray) -> np.ndarray:
        """The adjoint of `analyse`."""
        blank, out = np.zeros((2, 1, 1, *self.shape), self.dtype)
        duals = np.array(coefficients, self.dtype)[None, None]
        self.step_dual(blank, duals, 0, DualStep(0.0, np.inf), out)
        return out[0, 0]

    def step_dual(
        self,
        images: np.ndarray,
        duals: np.ndarray,
        band: int,
        rule: DualStep,
        out: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> float:
        """Analyse one band, step its dual variable, and add the synthesis to ``out``.

        Arrays are indexed ``(track, band, ...)``. Each basis goes through all three stages while
        the band is in the processor's cache. Returns what `clip_dual` does.
        """
        tracks = len(images)
        work = self._scratch.get("work", (tracks, self._layout.size), self.dtype)
        record = self._scratch.get("record", (2, self._largest * (tracks > 1)), self.dtype)
        weights = self._nothing if weights is None else weights
        return _step_dual(
            images, duals, band, rule, out, weights,
            self._plan, self._filters, self._layout, work, record, self._has_iuwt or None,
        )  # fmt: skip


@inlined
def _load(image: np.ndarray, total: np.ndarray, work: np.ndarray, layout: Layout) -> None:
    for y in range(layout.height):
        image_row = row_of(work, layout, layout.image, y)
        total_row = row_of(work, layout, layout.total, y)
        for x in range(layout.width):
            image_row[x] = image[y, x]
        for x in range(layout.width):
            total_row[x] = total[y, x]


@kernel
def _step_dual(
    images: np.ndarray,
    duals: np.ndarray,
    band: int,
    rule: DualStep,
    out: np.ndarray,
    weights: np.ndarray,
    plan: np.ndarray,
    filters: np.ndarray,
    layout: Layout,
    works: np.ndarray,
    record: np.ndarray,
    iuwt: bool | None,  # given None, Numba does not compile its branches
) -> float:
    moved = 0.0
    for track in range(len(images)):
        _load(images[track, band], out[track, band], works[track], layout)
    for basis in range(len(plan)):
        taps, levels = plan[basis, _TAPS], plan[basis, _LEVELS]
        start, stop = plan[basis, _START], plan[basis, _STOP]
        for track in range(len(images)):
            work, dual = works[track], duals[track, band, start:stop]
            if taps:
                daubechies.analyse(work, layout, filters[basis], taps, levels)
            elif iuwt is not None:
                starlet.analyse(work, layout, levels)
            coefficients = work[layout.coefficients :]
            if track == 0:
                moved += clip_dual(
                    coefficients, dual, weights[start:stop], rule, record[0], record[1]
                )
            else:
                follow_dual(coefficients, dual, rule, record[0], record[1], track)
            if taps:
                daubechies.synthesise(work, layout, filters[basis], taps, levels, stop - start)
            elif iuwt is not None:
                starlet.synthesise(work, layout, levels)
    for track in range(len(images)):
        for y in range(layout.height):
            total = row_of(works[track], layout, layout.total, y)
            for x in range(layout.width):
                out[track, band, y, x] = total[x]
    return moved
