"""The data term under periodic and linear convolution, and with a cut-off PSF."""
