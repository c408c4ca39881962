"""Machine code kept on disk between processes. It only saves time, so no fault here is an error."""

import contextlib
import hashlib
import logging
import os
import tempfile
from pathlib import Path

logger = logging.getLogger("torch_mcp")

MAX_BYTES = 256 << 20  # past this, the files used longest ago go
_SUFFIX, _CHECK_BYTES = ".stage", 32


def folder() -> Path:
    if chosen := os.environ.get("TORCH_MCP_CACHE_DIR"):
        return Path(chosen)
    if kernels := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(kernels) / "torch_mcp_stages"
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torch_mcp"


def read(key: str) -> bytes | None:
    """What is stored under `key`, if that is whole."""
    with contextlib.suppress(OSError, RuntimeError):  # the second, where there is no home folder
        path = folder() / (key + _SUFFIX)
        stored = path.read_bytes()
        if stored[:_CHECK_BYTES] == _check(key, content := stored[_CHECK_BYTES:]):
            with contextlib.suppress(OSError):
                os.utime(path)
            return content
    return None


def store(key: str, content: bytes) -> None:
    try:
        _store(folder() / (key + _SUFFIX), _check(key, content) + content)
    except (OSError, RuntimeError) as error:
        _warn_once(type(error).__name__)


_warners: dict[str, object] = {}


def _warn_once(cause: str) -> None:
    """Several threads compile at once, and `setdefault` lets only one of them win."""
    token = object()
    if _warners.setdefault(cause, token) is not token:
        return
    logger.warning(
        "torch_mcp cannot cache its kernels (%s). Set TORCH_MCP_CACHE_DIR to a writable folder.",
        cause,
    )


def _check(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _store(path: Path, content: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    handle, partial = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    try:
        with open(handle, "wb") as file:
            file.write(content)
        os.replace(partial, path)  # so that no other process sees half a file
    finally:
        Path(partial).unlink(missing_ok=True)
    files = []
    for other in path.parent.glob("*" + _SUFFIX):
        with contextlib.suppress(FileNotFoundError):  # another writer has renamed or removed it
            files.append((other.stat(), other))
    excess = sum(status.st_size for status, _ in files) - MAX_BYTES
    for status, other in sorted(files, key=lambda file: file[0].st_mtime):
        if excess <= 0:
            break
        other.unlink(missing_ok=True)
        excess -= status.st_size
