"""Internal: `commands` read `data`, run a model, and hand its sets to `reporting`."""
