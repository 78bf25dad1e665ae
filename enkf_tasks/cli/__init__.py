"""The `enkf` command: a module for each of its commands, and what they print in the terminal."""

from enkf_tasks.cli.app import main

__all__ = ["main"]
