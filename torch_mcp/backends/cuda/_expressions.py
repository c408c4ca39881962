"""Instructions and routines as C."""

import math
import re
from collections.abc import Iterator, Sequence

from ...compiler._routine import IDENTITY, POOL, Block, Buffer, Product, Routine
from ...compiler._tape import ELEMENTARY, EXPRESSIONS, operand_count


def expression(name: str, operands: Sequence[str]) -> str:
    """An instruction on these operands."""
    text = re.sub(r"\b[abc]\b", lambda m: operands["abc".index(m[0])], EXPRESSIONS[name])
    return f"call_{text}" if name in ELEMENTARY else text


def call_source(name: str) -> str:
    """An elementary function is long, and compiling a copy at each use would take minutes."""
    declared = ", ".join(f"double {x}" for x in "abc"[: operand_count(EXPRESSIONS[name])])
    return f"ROUTINE double call_{name}({declared}) {{ return {EXPRESSIONS[name]}; }}\n"


def literal(value: float) -> str:
    if math.isfinite(value):
        return repr(value)
    # NVRTC has no math.h, and so no INFINITY. The overflow happens at run time.
    infinity = "exp(1000.0)"
    return f"0.0 * {infinity}" if math.isnan(value) else "-" * (value < 0) + infinity


def routine_source(name: str, routine: Routine) -> str:
    """Element i of store j is `stores[j][i * steps[j]]`, where the pool is the first store.

    Volatile results are stored in the order written. Searching for another order would take two
    thirds of the compiler's time.
    """
    lines = [f"double scratch[{size}];"] if (size := routine.sizes[Buffer.SCRATCH]) else []
    for step in routine.steps:
        lines += _block(step) if isinstance(step, Block) else _product(step)
    body = "\n".join(f"  {line}" for line in lines)
    return f"""\
ROUTINE void {name}(
    const double* __restrict__ input, volatile double* output,
    const double* const* stores, const long long* steps) {{
{body}
}}
"""


def _block(block: Block) -> Iterator[str]:
    yield f"ROLLED for (int i = 0; i < {block.width}; ++i) {{"
    for k, (name, *rest) in enumerate(block.statements):
        place = f"{rest[0].name.lower()}[{rest[1]} + i]" if name in ("load", "store") else ""
        if name == "store":
            yield f"  {place} = v{rest[2]};"
        elif name == "constant":
            yield f"  const double v{k} = {literal(float.fromhex(rest[0]))};"
        else:
            value = place or expression(name, [f"v{operand}" for operand in rest])
            yield f"  const double v{k} = {value};"
    yield "}"


def _product(product: Product) -> Iterator[str]:
    store, offset, rows, columns, row_stride, column_stride = product.matrix
    for source, result in zip(product.sources, product.results, strict=True):
        yield f"ROLLED for (int r = 0; r < {rows}; ++r) {{"
        if store == IDENTITY:
            yield f"  const int c = r + {offset};"
            yield f"  scratch[{result} + r] = 0 <= c && c < {columns} ? scratch[{source} + c] : 0;"
        else:
            position = f"({offset} + r * {row_stride} + c * {column_stride})"
            entry = f"stores[{store - POOL}][{position} * steps[{store - POOL}]]"
            yield "  double sum = 0;"
            yield f"  ROLLED for (int c = 0; c < {columns}; ++c)"
            yield f"    sum += {entry} * scratch[{source} + c];"
            yield f"  scratch[{result} + r] = sum;"
        yield "}"
