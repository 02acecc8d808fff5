"""An earlier import path."""
