"""Whole runs, from arrays, files or Measurement Sets, and what they write."""
