"""The `bayes-bivbr` command. Only this package prints."""

from bayes_bivbr.cli.runner import main

__all__ = ["main"]
