"""Finds the table among the cells of a worksheet or a text file. `extract_table`, in `table`, is the entry point."""
