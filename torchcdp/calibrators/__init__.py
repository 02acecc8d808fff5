"""Internal: from scores to thresholds."""
