"""Reads data files into columns of numbers or text.

`load_sheet` is the entry point. To add a file format, write a reader and list it in `BINARY_FORMATS`, in `files`.
"""
