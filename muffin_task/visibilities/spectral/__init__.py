"""From the channels of the data to the bands of the cube."""
