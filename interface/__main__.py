"""Runs the command line, for `python -m schisto`."""

from .cli import main

main()
