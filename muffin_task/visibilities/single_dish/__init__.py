"""A single dish's map, as more data beside the array's."""
