"""Lines on a continuum: each part of the sky has its own solver, and they take turns."""
