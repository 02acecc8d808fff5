"""The three commands, sweeps, and what they share."""
