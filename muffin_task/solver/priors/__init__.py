"""How hard the priors press, and where."""
