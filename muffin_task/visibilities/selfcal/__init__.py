"""Self-calibration: the antennas' gains that best carry a sky model into the data."""
