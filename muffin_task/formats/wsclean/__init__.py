"""WSClean's files."""
