"""Synthetic generators, reading and writing tables, and encoding their columns."""
