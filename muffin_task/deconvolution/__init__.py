"""What all deconvolvers share: their protocol, input and result, and the major loop."""
