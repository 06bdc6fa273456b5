"""The deconvolution itself, on ``(band, y, x)`` arrays."""
