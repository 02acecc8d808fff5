"""Reading a table from a file."""

from torchcdp.tables.reading import Table, read_table

__all__ = ["Table", "read_table"]
