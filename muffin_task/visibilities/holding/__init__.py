"""Visibilities as blocks of rows × channels: kept, weighted and averaged."""
