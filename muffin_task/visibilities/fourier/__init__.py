"""Between images or sources and their visibilities."""
