"""Internal: the default network for tables, and how it is fitted."""
