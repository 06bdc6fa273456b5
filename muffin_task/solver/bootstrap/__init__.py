"""Observing made-up skies like the model again, to learn how far off the model may be."""
