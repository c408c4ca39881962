"""Writing an export's files. It replaces only its own, and only if they are as it left them."""

import hashlib
import os
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

_COMMENTS = {
    ".c": "/* {} */",
    ".h": "/* {} */",
    ".py": "# {}",
    ".txt": "# {}",
    ".md": "<!-- {} -->",
}


def checked_folder(folder: object, name: str, files: Iterable[str]) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a path, got {folder!r}.")
    path = Path(folder)
    nearest = next(x for x in (path, *path.absolute().parents) if os.path.lexists(x))
    if not nearest.is_dir():
        raise NotADirectoryError(f"folder={str(path)!r} cannot be made: {nearest} is not a folder.")
    if others := [x for x in files if os.path.lexists(path / x) and not _is_ours(path / x, name)]:
        raise FileExistsError(
            f"folder={str(path)!r} holds {', '.join(others)}, which an export named {name!r} did "
            "not write, or which changed since. Move them, or choose another folder."
        )
    return path


def write_files(folder: Path, name: str, texts: Mapping[str, str]) -> None:
    """None is replaced until all are written."""
    checked_folder(folder, name, texts).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as spare:
        for file, text in texts.items():
            content = text.encode()
            Path(spare, file).write_bytes(_stamp(Path(file), name, content) + b"\n" + content)
        for file in texts:
            Path(spare, file).replace(folder / file)


def _is_ours(path: Path, name: str) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    first, _, content = path.read_bytes().replace(b"\r\n", b"\n").partition(b"\n")
    return first == _stamp(path, name, content)


def _stamp(path: Path, name: str, content: bytes) -> bytes:
    digest = hashlib.sha256(content).hexdigest()[:16]
    text = f"Written by torch_mcp.export_c for {name}. Checksum {digest}."
    return _COMMENTS[path.suffix].format(text).encode()
