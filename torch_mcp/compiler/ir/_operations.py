"""The scalar operations, which are also a tape's instructions."""

import re
from collections.abc import Callable
from enum import IntEnum

import numpy as np
import scipy

# The instructions that are calls, and slow.
ELEMENTARY = {
    **{
        name: f"{name}(a)"
        for name in """exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh
            atanh erf""".split()
    },
    **{name: f"{name}(a, b)" for name in ("pow", "atan2", "hypot", "fmod")},
}
# Each instruction, as C on its operands a, b and c.
EXPRESSIONS = {
    "add": "a + b",
    "sub": "a - b",
    "mul": "a * b",
    "div": "a / b",
    "neg": "-a",
    "multiply_add": "a * b + c",
    "multiply_sub": "c - a * b",
    # In a derivative zero wins over NaN and infinity, so a branch not taken does no harm.
    "strong_mul": "a == 0 || b == 0 ? 0 : a * b",
    "strong_div": "a == 0 ? 0 : a / b",
    "if_else_zero": "a != 0 ? b : 0",
    "lt": "a < b",
    "le": "a <= b",
    "eq": "a == b",
    "ne": "a != b",
    "both": "a != 0 && b != 0",
    "either": "a != 0 || b != 0",
    "sign": "a > 0 ? 1 : a < 0 ? -1 : a",
    "minimum": "a < b || a != a ? a : b",
    "maximum": "a > b || a != a ? a : b",
    **{name: f"{name}(a)" for name in ("sqrt", "fabs", "floor", "ceil")},
    **ELEMENTARY,
    # c plus the products of the pairs of slots that `Tape.terms[a:b]` lists.
    "dot": "",
    # `Tape.maps[a]`, whose results start at this instruction's.
    "map": "",
}
Op = IntEnum("Op", list(EXPRESSIONS), start=0)  # type: ignore[misc]


def operand_count(expression: str) -> int:
    return len(set(re.findall(r"\b[abc]\b", expression)))


def opcodes(names: str) -> list[int]:
    return [int(Op[name]) for name in names.split()]


_RENAMED = {
    "sub": "subtract", "mul": "multiply", "div": "divide", "neg": "negative", "lt": "less",
    "le": "less_equal", "eq": "equal", "ne": "not_equal", "both": "logical_and",
    "either": "logical_or", "pow": "power",
}  # fmt: skip
_WRITTEN_OUT: dict[str, Callable[..., np.ndarray]] = {
    "strong_mul": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    "strong_div": lambda a, b: np.where(a == 0, 0.0, a / b),
    "if_else_zero": lambda a, b: np.where(a != 0, b, 0.0),
    "erf": lambda a: scipy.special.erf(a),  # SciPy imports a submodule when it is first read
}
IS_BINARY = [operand_count(expression) > 1 for expression in EXPRESSIONS.values()]


def compute(op: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """An operation of one or two operands, on numbers."""
    name = Op(op).name
    function = _WRITTEN_OUT.get(name) or getattr(np, _RENAMED.get(name, name))
    with np.errstate(all="ignore"):
        return function(a, b) if IS_BINARY[op] else function(a)
