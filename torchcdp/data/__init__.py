"""Simulated data whose truth is known, and `tables.read_table`."""
