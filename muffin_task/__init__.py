"""MUFFIN: wideband deconvolution of radio interferometric cubes."""
