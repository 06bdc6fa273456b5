"""Where the dishes point, what their beams see, and how pointings add up."""
