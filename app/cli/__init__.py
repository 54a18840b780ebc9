"""The command line. Each command imports what it needs only when it is called."""

from fracrd.cli.main import main

__all__ = ["main"]
