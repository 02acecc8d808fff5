"""Internal: from scores to thresholds. `base` has the interface, and `rows` picks the kind."""
