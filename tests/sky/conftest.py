import numpy as np
import pytest


@pytest.fixture
def gaussian():
    """Draw a unit-peak beam from its definition, by default with east to the left."""

    def draw(major, minor, angle, shape=(65, 65), matrix=((-1, 0), (0, 1)), centre=None):
        row, column = centre or (shape[0] // 2, shape[1] // 2)
        y, x = np.indices(shape)
        east, north = np.tensordot(matrix, [x - column, y - row], 1)
        sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
        along, across = east * sine + north * cosine, east * cosine - north * sine
        return 0.5 ** ((2 * along / major) ** 2 + (2 * across / minor) ** 2)

    return draw
