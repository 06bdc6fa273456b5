"""Where the sky is, and how loud the noise."""
