"""CASA images."""
