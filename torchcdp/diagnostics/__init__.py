"""Internal: checks that warn of data or grids that would spoil the sets in silence."""
