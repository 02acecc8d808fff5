"""Internal: from grids to scores and sets."""
