"""Runs the `botsvc` command, for `python -m handlers`."""

from handlers.cli import main

main(prog_name="botsvc")
