"""Internal: reading and writing tables in files."""
