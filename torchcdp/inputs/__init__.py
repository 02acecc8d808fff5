"""Internal: any input to one stream of batches, with its checks."""
