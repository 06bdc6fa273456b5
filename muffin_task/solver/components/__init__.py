"""Fitting the positions and fluxes of compact components."""
