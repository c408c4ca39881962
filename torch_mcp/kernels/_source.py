"""A Python function as the front end reads it."""

import ast
import builtins
import collections
import contextlib
import functools
import linecache
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import NamedTuple

from ._bytecode import decompile
from ._language import Refusal


class Source(NamedTuple):
    body: list[ast.stmt]  # with the file's own line numbers
    assignments: collections.Counter[str]  # how often each local is bound, parameters included


def read_source(function: FunctionType, needs_text: bool) -> Source:
    """Without text it is rebuilt from bytecode, which has lost the loops that threads share."""
    code = function.__code__
    if code.co_name == "<lambda>":
        raise Refusal("a lambda cannot be called; use def")
    if source := _from_text(function, code):
        return source
    if needs_text:
        raise Refusal(f"Python has no source for {code.co_name}; define it in a file")
    return _described(code, decompile(code))


@functools.lru_cache(1024)
def _from_text(function: FunctionType, code: CodeType) -> Source | None:
    """A user's file may have been edited since it ran, and then it is not the function's text."""
    text = "".join(linecache.getlines(code.co_filename, function.__globals__))
    definition = _definitions(text).get(code.co_firstlineno)
    is_ours = function.__globals__.get("__name__", "").startswith("torch_mcp.")
    with contextlib.suppress(SyntaxError):
        if definition and (is_ours or code in _codes(compile(text, "", "exec", dont_inherit=True))):
            return _described(code, definition.body)
    return None


@functools.lru_cache(64)
def _definitions(text: str) -> dict[int, ast.FunctionDef]:
    """By their first lines."""
    found = {}
    with contextlib.suppress(SyntaxError):
        waiting: list[ast.AST] = [ast.parse(text)]
        while waiting:
            node = waiting.pop()
            waiting += (x for x in ast.iter_child_nodes(node) if not isinstance(x, ast.expr))
            if isinstance(node, ast.FunctionDef):
                found[min([node.lineno, *(x.lineno for x in node.decorator_list)])] = node
    return found


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _codes(inner)


def _described(code: CodeType, body: list[ast.stmt]) -> Source:
    parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return Source(body, collections.Counter([*parameters, *assigned(body)]))


def assigned(body: list[ast.stmt]) -> list[str]:
    nodes = (node for statement in body for node in ast.walk(statement))
    return [x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)]


def outer_value(function: FunctionType, name: str) -> object:
    """Of a name that is not local."""
    if name in function.__code__.co_freevars and function.__closure__:
        return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents
    for namespace in function.__globals__, vars(builtins):
        if name in namespace:
            return namespace[name]
    raise Refusal(f"{name} is not defined")
