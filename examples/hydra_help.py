"""Letting Hydra 1.3 start on Python 3.14."""

import argparse
import sys
from typing import Any


def allow_lazy_help() -> None:
    """From 3.14 argparse refuses help that is not a string, and Hydra gives it an object."""
    if sys.version_info < (3, 14):
        return
    add_argument = argparse.ArgumentParser.add_argument

    def add_with_text(parser: Any, *names: Any, **options: Any) -> Any:
        if options.get("help") is not None:
            options["help"] = str(options["help"])
        return add_argument(parser, *names, **options)

    argparse.ArgumentParser.add_argument = add_with_text
