"""Whether a residual is the one that was predicted."""

import numpy as np
import pytest

from muffin_task.deconvolution.levels import is_slight, levels_of
from muffin_task.runtime.ranks import Ranks
from muffin_task.runtime.share import Share

SHAPE = 64, 100, 100


@pytest.mark.parametrize(
    ("where", "size", "is_coherent", "expected"),
    [
        (np.s_[:], 0.1, False, True),
        (np.s_[:], 0.2, False, False),
        (np.s_[7], 0.2, False, False),  # one channel of many
        (np.s_[:], 0.03, True, False),  # a continuum, below the noise of each band
        (np.s_[:, 50, 50], 0.2, True, False),  # one source in a large image
    ],
)
def test_a_surprise_counts_wherever_another_cycle_could_use_it(where, size, is_coherent, expected):
    rng, share, ignored = np.random.default_rng(0), Share(SHAPE[0], Ranks()), np.zeros(64, bool)
    residual, surprise = rng.normal(size=SHAPE), 1e-3 * rng.normal(size=SHAPE)
    surprise[where] += size * (1 if is_coherent else rng.normal(size=surprise[where].shape))
    levels = (levels_of(share, ignored, cube) for cube in (surprise, residual))
    assert is_slight(*levels) == expected
