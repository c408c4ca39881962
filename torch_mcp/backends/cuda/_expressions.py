"""Instructions and routines as C."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from ...compiler.ir._kernels import (
    COMPUTED,
    MOST_SWEEPS,
    POOL,
    GaussJordan,
    InPlace,
    Jacobi,
    Matrix,
    Shuffle,
    Table,
)
from ...compiler.ir._operations import ELEMENTARY, EXPRESSIONS, operand_count
from ...compiler.tapes._routine import Block, Buffer, Loop, Routine

# Statements in one C function. NVRTC's time grows with nearly the square of that number.
PIECE = 500
_BUFFERS = "const double* __restrict__ input, volatile double* output"
ELIMINATION = """\
ROUTINE void eliminate(double* rows, int n, bool exchanges_rows) {
  ROLLED for (int k = 0; k < n; ++k) {
    double* top = rows + 2 * n * k;
    ROLLED for (int i = k + 1; exchanges_rows && i < n; ++i) {
      double* other = rows + 2 * n * i;
      if (!(fabs(other[k]) > fabs(top[k]))) continue;
      rows[2 * n * n] *= -1;
      ROLLED for (int j = k; j < 2 * n; ++j) {
        const double held = top[j];
        top[j] = other[j], other[j] = held;
      }
    }
    ROLLED for (int i = 0; i < n; ++i) {
      double* other = rows + 2 * n * i;
      const double factor = other[k] / top[k];
      ROLLED for (int j = k + 1; i != k && j < 2 * n; ++j) other[j] -= factor * top[j];
    }
  }
}
"""
ROTATION = f"""\
ROUTINE void rotate(double* rows, int n) {{
  bool has_moved = true;
  ROLLED for (int sweep = 0; has_moved && sweep < {MOST_SWEEPS}; ++sweep) {{
    has_moved = false;
    ROLLED for (int p = 0; p < n; ++p) ROLLED for (int q = p + 1; q < n; ++q) {{
      double *top = rows + 2 * n * p, *other = rows + 2 * n * q;
      const double a = top[p], b = top[q], d = other[q], gap = fabs(d - a) / 2;
      const bool is_large = fabs(b) > rows[2 * n * n], swaps = a > d;
      if (!is_large && !swaps) continue;
      has_moved = true;
      const double t = is_large ? (swaps ? -b : b) / (gap + sqrt(gap * gap + b * b)) : 0;
      const double cosine = 1 / sqrt(1 + t * t);
      const double c = swaps ? t * cosine : cosine, s = swaps ? -cosine : t * cosine;
      ROLLED for (int j = 0; j < 2 * n; ++j) {{
        const double held = top[j];
        top[j] = c * held - s * other[j], other[j] = s * held + c * other[j];
      }}
      top[p] = swaps ? d + t * b : a - t * b, other[q] = swaps ? a - t * b : d + t * b;
      top[q] = other[p] = is_large ? 0 : b;
      ROLLED for (int j = 0; j < n; ++j)
        rows[2 * n * j + p] = top[j], rows[2 * n * j + q] = other[j];
    }}
  }}
}}
"""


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
    lines, pieces = [f"double scratch[{max(routine.sizes[Buffer.SCRATCH], 1)}];"], ""
    for j, step in enumerate(routine.steps):
        if not isinstance(step, Block):
            pieces += _tables(f"{name}_{j}", step)
            lines += _loop(f"{name}_{j}", step)
            continue
        bodies, carried = _pieces(step)
        lines += f"ROLLED for (int i = 0; i < {step.width}; ++i) {{", f"double carried[{carried}];"
        for k, body in enumerate(bodies):
            declared = f"int i, {_BUFFERS}, double* scratch, double* carried"
            kind = "DEVICE" if len(bodies) == 1 else "ROUTINE"
            pieces += _function(f"{kind} void {name}_{j}_{k}({declared})", body)
            lines.append(f"{name}_{j}_{k}(i, input, output, scratch, carried);")
        lines.append("}")
    declared = f"{_BUFFERS}, const double* const* stores, const long long* steps"
    return pieces + _function(f"ROUTINE void {name}({declared})", lines)


def _function(head: str, lines: Sequence[str]) -> str:
    return "\n  ".join([f"{head} {{", *lines]) + "\n}\n"


def _pieces(block: Block) -> tuple[list[list[str]], int]:
    """The lines of each piece, and the length of the array that carries values between them."""
    statements = block.statements
    last_use = {x: k for k, statement in enumerate(statements) for x in _operands(statement)}
    slots: dict[int, int] = {}  # of the values that a later piece reads
    pieces, free, size = [], [0], 1
    for start in range(0, len(statements), PIECE):
        stop, lines, known = min(start + PIECE, len(statements)), [], set()
        for k in range(start, stop):
            if statements[k][0] == "constant":
                continue  # each piece that reads it defines it
            for x in _operands(statements[k]):
                if x not in known and x in slots:
                    lines.append(f"const double v{x} = carried[{slots[x]}];")
                elif x not in known:
                    lines.append(_statement(x, *statements[x]))
                known.add(x)
                if last_use[x] == k and x in slots:
                    free.append(slots.pop(x))
            lines.append(_statement(k, *statements[k]))
            known.add(k)
            if last_use.get(k, k) >= stop:
                slots[k], size = (free.pop(), size) if free else (size, size + 1)
                lines.append(f"carried[{slots[k]}] = v{k};")
        pieces.append(lines)
    return pieces, size


def _operands(statement: Sequence[Any]) -> Sequence[int]:
    name, *rest = statement
    return [] if name in ("load", "constant") else rest[2:] if name == "store" else rest


def _statement(k: int, name: str, *rest: Any) -> str:
    if name == "constant":
        return f"const double v{k} = {literal(float.fromhex(rest[0]))};"
    if name not in ("load", "store"):
        return f"const double v{k} = {expression(name, [f'v{x}' for x in rest])};"
    place = f"{rest[0].name.lower()}[{rest[1]} + i]"
    return f"{place} = v{rest[2]};" if name == "store" else f"const double v{k} = {place};"


def _tables(name: str, loop: Loop) -> str:
    tables = {"sources": loop.sources}
    tables |= {} if isinstance(loop.kernel, InPlace) else {"results": loop.results}
    tables |= {"positions": loop.kernel.positions} if isinstance(loop.kernel, Shuffle) else {}
    return "".join(
        f"TABLE int {name}_{kind}[] = {{{', '.join(map(str, rows))}}};\n"
        for kind, rows in tables.items()
    )


def _loop(name: str, loop: Loop) -> Iterator[str]:
    kernel = loop.kernel
    yield f"ROLLED for (int v = 0; v < {len(loop.sources)}; ++v) {{"
    yield f"  double* x = scratch + {name}_sources[v];"
    if not isinstance(kernel, InPlace):
        yield f"  double* y = scratch + {name}_results[v];"
    if isinstance(kernel, Matrix):
        entry = _entry(kernel, f"r * {kernel.row_stride} + c * {kernel.column_stride}")
        yield f"  ROLLED for (int r = 0; r < {kernel.rows}; ++r) {{"
        yield "    double sum = 0;"
        yield f"    ROLLED for (int c = 0; c < {kernel.columns}; ++c) sum += {entry} * x[c];"
        yield "    y[r] = sum;"
        yield "  }"
    elif isinstance(kernel, Table):
        entry = _entry(kernel, "(long long)*x")
        yield f"  *y = *x >= 0 && *x < {kernel.length} ? {entry} : {literal(math.nan)};"
    elif isinstance(kernel, Jacobi):
        yield f"  rotate(x, {kernel.order});"
    elif isinstance(kernel, GaussJordan):
        yield f"  eliminate(x, {kernel.order}, {int(kernel.exchanges_rows)});"
    else:
        yield f"  ROLLED for (int r = 0; r < {kernel.work}; ++r) y[r] = x[{name}_positions[r]];"
    yield "}"


def _entry(kernel: Matrix | Table, position: str) -> str:
    store, position = kernel.store - POOL, f"{kernel.offset} + {position}"
    if kernel.store == COMPUTED:
        return f"scratch[{position}]"
    return f"stores[{store}][({position}) * steps[{store}]]"
