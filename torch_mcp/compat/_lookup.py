"""Finding a name that its library does not promise to keep."""

import pkgutil
import sys
from typing import Any

# The newest release of each that the tests have run on.
TESTED = {"torch": "2.14"}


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
    library = path.partition(".")[0]
    return f"torch_mcp needs {path} {purpose}, and {release(library)} lacks it. {remedy(library)}"


def release(library: str) -> str:
    return f"{library} {getattr(sys.modules.get(library), '__version__', '(not installed)')}"


def remedy(library: str) -> str:
    return f"Upgrade torch_mcp, or install '{library}=={TESTED[library]}.*'."
