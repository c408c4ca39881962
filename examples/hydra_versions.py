"""What differs between releases of Hydra."""

import argparse
import sys
from typing import Any

import hydra

_IS_1_3 = hydra.__version__.startswith("1.3.")
# Hydra 1.3 warns without this argument, and later releases warn with it.
VERSION_BASE = {"version_base": "1.3"} if _IS_1_3 else {}


def allow_lazy_help() -> None:
    """From Python 3.14 argparse refuses help that is not a string, as some of Hydra 1.3's is."""
    if sys.version_info < (3, 14) or not _IS_1_3:
        return
    add_argument = argparse.ArgumentParser.add_argument

    def add_with_text(parser: Any, *names: Any, **options: Any) -> Any:
        if options.get("help") is not None:
            options["help"] = str(options["help"])
        return add_argument(parser, *names, **options)

    argparse.ArgumentParser.add_argument = add_with_text
