"""Runnable examples. As a package, they win over any installed one that has the same name."""
