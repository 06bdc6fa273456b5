"""Bright sources beyond the image: they are found and fitted in a sample of the residual."""
