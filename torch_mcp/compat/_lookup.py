"""Finding a name that PyTorch does not promise to keep."""

import pkgutil
from typing import Any

import torch

_TESTED = "2.14"  # the newest release of PyTorch that the tests have run on


def find(path: str) -> Any:
    """The object at a dotted path, or None if the installed release lacks it."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return None


def require(path: str, purpose: str) -> Any:
    """As `find`, for something that the package cannot start without."""
    if (found := find(path)) is None:
        raise ImportError(lacking(path, purpose))
    return found


def lacking(path: str, purpose: str) -> str:
    return (
        f"torch_mcp needs {path} {purpose}, and torch {torch.__version__} lacks it. "
        f"Upgrade torch_mcp, or install 'torch=={_TESTED}.*'."
    )
