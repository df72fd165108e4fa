"""Runs the command line, for `python -m hfdsl`."""

from .cli.main import main

main()
