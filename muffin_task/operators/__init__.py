"""Linear operators on ``(band, y, x)`` arrays, and their compiled kernels."""
