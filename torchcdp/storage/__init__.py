"""Internal: the saved file, the state in it, checksums and migrations."""
