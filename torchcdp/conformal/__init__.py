"""Rules that turn calibration scores into thresholds."""
