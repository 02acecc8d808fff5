"""Internal: rules that turn grids into scores, and calibration scores into thresholds."""
