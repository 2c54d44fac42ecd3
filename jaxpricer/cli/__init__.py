"""The command, and what a command added through the `jaxpricer.commands` entry points needs. It imports no JAX."""

from jaxpricer.cli import cache, options, terminal
from jaxpricer.cli.examples import example_files

__all__ = ["cache", "example_files", "options", "terminal"]
