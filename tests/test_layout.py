"""The folders import one way, and the manual's map of them is true."""

import ast
import collections
import importlib.util
import re

from .helpers import ROOT

PACKAGE = ROOT / "torch_mcp"
MANUAL = (ROOT / "docs" / "architecture.md").read_text()
# The manual's table of folders, from the lowest up.
FOLDERS = re.findall(r"^\| `(\w+)/` \|", MANUAL, re.MULTILINE)
SOURCES = sorted(PACKAGE.rglob("*.py"))


def imported(path):
    package = ".".join(path.parent.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_each_folder_imports_only_those_below_it():
    for rank, folder in enumerate(FOLDERS):
        allowed = {"_checks", "_stored", *FOLDERS[: rank + 1]}
        allowed |= {"dynamics"} if folder in ("planning", "crowds") else set()
        for path in (PACKAGE / folder).rglob("*.py"):
            ours = {name.split(".")[1] for name in imported(path) if name.startswith("torch_mcp.")}
            assert ours <= allowed, path


def test_the_backends_import_one_way():
    order = re.findall(r"^\| `backends/(\w+)/` \|", MANUAL, re.MULTILINE)
    for path in (PACKAGE / "backends").rglob("*.py"):
        later = order[order.index(path.parent.name) + 1 :] if path.parent.name in order else order
        prefixes = tuple(f"torch_mcp.backends.{folder}." for folder in later)
        assert not [name for name in imported(path) if name.startswith(prefixes)], path


def test_the_manual_matches_the_tree():
    paths = [path.relative_to(PACKAGE).as_posix() for path in SOURCES]
    assert sorted(FOLDERS) == sorted({path.split("/")[0] for path in paths if "/" in path})
    for name in re.findall(r"`([\w/]+(?:\.py|/))`", MANUAL):
        assert (ROOT / name).is_file() or any(f"/{name}" in f"/{path}" for path in paths), name
    for path in paths:
        folder, _, name = path.rpartition("/")
        assert (f"`{folder}/`" if folder else f"`{name}`") in MANUAL, path


def test_no_folder_holds_thirty_files():
    assert max(collections.Counter(path.parent for path in SOURCES).values()) < 30


def test_the_root_has_few_private_modules():
    assert 0 < len(list(PACKAGE.glob("_[!_]*.py"))) <= 4


def test_private_interfaces_are_used_in_one_folder():
    private = re.compile(r"\btorch(\.\w+)*\._[A-Za-z]")
    users = {
        path.parent.name
        for path in SOURCES
        if private.search(" ".join([path.read_text(), *imported(path)]))
    }
    assert users == {"compat"}
