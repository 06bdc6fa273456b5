"""Running a kernel that takes its FFTs one line at a time, on any spare threads."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from muffin_task.operators.scratch import Scratch
from muffin_task.operators.simd import LANES
from muffin_task.runtime.team import WORTH_THREADS, by_rows

_scratch = Scratch()  # one for all grids, of which there may be hundreds


class FftLines(NamedTuple):
    vectors: int  # in the buffer that a thread needs for a line
    dtype: np.dtype
    size: int  # of the grid, which decides whether threads are worthwhile

    def run(self, function: Callable[..., None], count: int, *arguments: object) -> None:
        """The function is first given the ends of a part of ``count``, and the buffer."""

        def run_part(part: slice) -> None:
            line = _scratch.get("line", (LANES * self.vectors,), self.dtype)
            function(part.start, part.stop, line, *arguments)

        if self.size < WORTH_THREADS:
            run_part(slice(0, count))
        else:
            by_rows(run_part, count, self.size)
