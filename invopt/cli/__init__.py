"""The `invopt` command."""

from invopt.cli.app import main

__all__ = ["main"]
