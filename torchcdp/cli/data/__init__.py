"""The rows of a run: where they come from, and how they are split."""
