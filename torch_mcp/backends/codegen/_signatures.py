"""The functions of a routine's module take rows of lanes, and plain numbers."""

from typing import Any

from llvmlite import ir

from ..native._builder import DOUBLE, VECTOR

ROWS, NUMBERS = VECTOR.as_pointer(), DOUBLE.as_pointer()


def declare(module: Any, name: str, arguments: list[Any]) -> Any:
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), name)
    function.attributes.add("nounwind")
    return function
