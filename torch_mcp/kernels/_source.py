"""A Python function as the front end reads it."""

import ast
import builtins
import collections
import functools
import inspect
import textwrap
from types import CodeType, FunctionType
from typing import NamedTuple

from ._language import Refusal


class Source(NamedTuple):
    definition: ast.FunctionDef  # with the file's own line numbers
    assignments: collections.Counter[str]  # how often each local is bound, parameters included


@functools.cache
def read_source(code: CodeType) -> Source:
    try:
        lines, first = inspect.getsourcelines(code)
    except OSError:
        raise Refusal(f"Python has no source for {code.co_name}; define it in a file") from None
    if code.co_name == "<lambda>":
        raise Refusal("a lambda cannot be called; use def")
    definition = ast.parse(textwrap.dedent("".join(lines))).body[0]
    if not isinstance(definition, ast.FunctionDef):
        raise Refusal(f"{code.co_name} is not a plain function")
    ast.increment_lineno(definition, first - 1)
    parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    return Source(definition, collections.Counter([*parameters, *assigned(definition.body)]))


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
