"""A tape's arithmetic as typed code, on lanes or on floats. Every target's printer takes it."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Sequence

from ...compiler.ir._operations import ELEMENTARY, EXPRESSIONS, operand_count
from ...compiler.tapes._routine import Block, Buffer
from ...kernels import _ir as ir
from ...kernels._frame import Mode
from ...kernels._front_end import FrontEnd
from ...kernels._memory import Scalar
from ...kernels._operators import binary, convert, element_type, load, mathematical
from ..native import _math
from ..native._builder import first_lane
from ..native._intrinsics import LANES, PRIMITIVES
from . import _operations

# From a buffer and one of its rows, to a pointer and an index.
Locate = Callable[[Buffer, int], tuple[ir.Expression, ir.Expression]]
_OPERATORS = {"add": "add", "sub": "sub", "mul": "mul", "div": "truediv", "neg": "neg"}


def write_block(block: Block, kind: Scalar, locate: Locate) -> ir.Body:
    """Its statements, for one row. A product that only one sum reads is written inside that sum,
    so that the two are fused.
    """
    readers = collections.defaultdict(list)
    for name, *rest in block.statements:
        for operand in rest[2:] if name in ("constant", "load", "store") else rest:
            readers[operand].append(name)
    body: ir.Body = []
    values: dict[int, ir.Expression] = {}
    angles: dict[int, dict[str, ir.Expression]] = {}
    for k, (name, *rest) in enumerate(block.statements):
        if name == "store":
            body.append(_store(*locate(*rest[:2]), values[rest[2]]))
            continue
        if name == "constant":
            values[k] = ir.Constant(float.fromhex(rest[0]), kind)
        elif name == "load":
            values[k] = convert(load(*locate(*rest)), kind)
        elif kind == LANES and name in ("sin", "cos", "tan"):
            if rest[0] not in angles:
                angles[rest[0]] = _trigonometric(values[rest[0]], f"${k}", body)
            values[k] = angles[rest[0]][name]
        else:
            values[k] = operate(name, [values[j] for j in rest])
        if name != "constant" and not (name == "mul" and readers[k] in (["add"], ["sub"])):
            own = ir.Variable(f"${k}", kind)
            body.append(ir.Assign(own, values[k], is_final=True))
            values[k] = own
    return body


def _store(pointer: ir.Expression, index: ir.Expression, value: ir.Expression) -> ir.Store:
    """Where floats were spread over the lanes, one lane goes back."""
    if value.type == LANES != element_type(pointer):
        value = ir.Intrinsic(first_lane, (value,), Scalar.FLOAT)
    return ir.Store(pointer, index, value)


def operate(name: str, operands: Sequence[ir.Expression]) -> ir.Expression:
    """Operands past the instruction's own are left out."""
    kind = operands[0].type
    if name in _OPERATORS:
        return ir.Operation(_OPERATORS[name], tuple(operands[: 1 if name == "neg" else 2]), kind)
    function = _operation(name, kind)
    arguments = tuple(operands[: len(function.parameters)])
    if name in ELEMENTARY:
        return ir.Apply(function, arguments, kind)
    return ir.inline(function, arguments)


@functools.cache
def translated(function: Callable[..., object], *kinds: ir.Type) -> ir.Function:
    """A function in the kernel language, for one thread and arguments of these types."""
    arguments = (ir.Variable("", kind) for kind in kinds)
    return FrontEnd(PRIMITIVES).translate(function, *arguments, mode=Mode.SERIAL)


@functools.cache
def _operation(name: str, kind: Scalar) -> ir.Function:
    """An elementary function is long, and compiling a copy at each use would take minutes."""
    kinds = [kind] * operand_count(EXPRESSIONS.get(name, "a"))
    if hasattr(_operations, name):
        return translated(getattr(_operations, name), *kinds)
    if kind == LANES and name in _math.FUNCTIONS:
        return _long(_math.FUNCTIONS[name], *kinds)
    operands = tuple(map(ir.Variable, "ab", kinds))
    result = mathematical(name, *operands)
    return ir.Function(name, operands, (kind,), [ir.Return((result,))], is_long=name in ELEMENTARY)


@functools.cache
def _long(function: Callable[..., object], *kinds: ir.Type) -> ir.Function:
    return dataclasses.replace(translated(function, *kinds), is_long=True)


def _trigonometric(angle: ir.Expression, name: str, body: ir.Body) -> dict[str, ir.Expression]:
    """Lanes get a sine and a cosine from one call, which is added to `body`."""
    sine = ir.Variable(f"{name}.sine", LANES)
    cosine = ir.Variable(f"{name}.cosine", LANES)
    body.append(ir.Call(_long(_math.sincos, LANES), (angle,), (sine, cosine)))
    return {"sin": sine, "cos": cosine, "tan": binary("truediv", sine, cosine)}
