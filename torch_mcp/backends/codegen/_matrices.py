"""The kernels that work in place on the rows of [A, I], as LLVM IR."""

from typing import Any

from llvmlite import ir

from ...compiler.ir._kernels import MOST_SWEEPS, GaussJordan, Jacobi
from ..native._builder import INT64, VECTOR, any_true, counted, llvm, load, on_stack, store
from ..native._target import WIDTH
from ._signatures import ROWS, declare

_TRUTH = ir.IntType(1)


class _Body:
    """A function of the rows that is being written."""

    def __init__(self, module: Any, name: str, order: int) -> None:
        self.function, self._order = declare(module, name, [ROWS]), order
        self.function.linkage = "internal"
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        (self.rows,) = self.function.args

    def span(self, start: Any, stop: int) -> Any:
        return counted(self.builder, start, INT64(stop))

    def row(self, i: Any) -> Any:
        return self.builder.gep(self.rows, [self.builder.mul(i, INT64(2 * self._order))])


def elimination_kernel(module: Any, kernel: GaussJordan) -> Any:
    """Each lane exchanges its own rows, by selection."""
    if (name := "eliminate.{}.{}".format(*kernel)) in module.globals:
        return module.globals[name]
    body, n, first = _Body(module, name, kernel.order), kernel.order, INT64(0)
    builder, rows, span, row = body.builder, body.rows, body.span, body.row
    with span(first, n) as k:
        top, after = row(k), builder.add(k, INT64(1))
        with span(after, n * kernel.exchanges_rows) as i:
            other, last = row(i), INT64(2 * n * n)
            sizes = (llvm("fabs")(builder, load(builder, x, k)) for x in (other, top))
            swaps, sign = builder.fcmp_ordered(">", *sizes), load(builder, rows, last)
            with builder.if_then(any_true(builder, swaps)):
                store(builder, rows, last, builder.select(swaps, builder.fneg(sign), sign))
                with span(k, 2 * n) as j:
                    a, b = load(builder, top, j), load(builder, other, j)
                    store(builder, top, j, builder.select(swaps, b, a))
                    store(builder, other, j, builder.select(swaps, a, b))
        inverse = builder.fdiv(VECTOR([-1.0] * WIDTH), load(builder, top, k))
        with span(first, n) as i, builder.if_then(builder.icmp_signed("!=", i, k)):
            other = row(i)
            factor = builder.fmul(load(builder, other, k), inverse)
            with span(after, 2 * n) as j:
                terms = factor, load(builder, top, j), load(builder, other, j)
                store(builder, other, j, llvm("fmuladd")(builder, *terms))
    builder.ret_void()
    return body.function


def rotation_kernel(module: Any, kernel: Jacobi) -> Any:
    """A lane that needs no rotation gets the identity, so no result depends on another lane."""
    if (name := f"rotate.{kernel.order}") in module.globals:
        return module.globals[name]
    body, n = _Body(module, name, kernel.order), kernel.order
    builder, span, row = body.builder, body.span, body.row
    has_moved = on_stack(builder, _TRUTH(1))
    least = load(builder, body.rows, INT64(2 * n * n))
    with span(INT64(0), MOST_SWEEPS), builder.if_then(builder.load(has_moved)):
        builder.store(_TRUTH(0), has_moved)
        with span(INT64(0), n) as p, span(builder.add(p, INT64(1)), n) as q:
            top, other = row(p), row(q)
            corner = load(builder, top, p), load(builder, top, q), load(builder, other, q)
            is_large = builder.fcmp_ordered(">", llvm("fabs")(builder, corner[1]), least)
            swaps = builder.fcmp_ordered(">", corner[0], corner[2])
            with builder.if_then(any_true(builder, builder.or_(is_large, swaps))):
                builder.store(_TRUTH(1), has_moved)
                c, s, (low, off, high) = _rotation(builder, *corner, is_large, swaps)
                with span(INT64(0), 2 * n) as j:
                    a, b = load(builder, top, j), load(builder, other, j)
                    store(builder, top, j, builder.fsub(builder.fmul(c, a), builder.fmul(s, b)))
                    store(builder, other, j, builder.fadd(builder.fmul(s, a), builder.fmul(c, b)))
                for line, j, entry in (
                    (top, p, low),
                    (top, q, off),
                    (other, p, off),
                    (other, q, high),
                ):
                    store(builder, line, j, entry)
                with span(INT64(0), n) as j:
                    store(builder, row(j), p, load(builder, top, j))
                    store(builder, row(j), q, load(builder, other, j))
    builder.ret_void()
    return body.function


def _rotation(builder: Any, a: Any, b: Any, d: Any, is_large: Any, swaps: Any) -> tuple[Any, ...]:
    """The cosine and sine that leave [[a, b], [b, d]] diagonal and rising, and its entries then."""
    zero, one, half = (VECTOR([x] * WIDTH) for x in (0.0, 1.0, 0.5))
    add, mul, select, sqrt = builder.fadd, builder.fmul, builder.select, llvm("sqrt")
    gap = llvm("fabs")(builder, mul(half, builder.fsub(d, a)))
    tangent = builder.fdiv(b, add(gap, sqrt(builder, add(mul(gap, gap), mul(b, b)))))
    tangent = select(is_large, select(swaps, builder.fneg(tangent), tangent), zero)
    c = builder.fdiv(one, sqrt(builder, add(one, mul(tangent, tangent))))
    s, first, last = mul(tangent, c), builder.fsub(a, mul(tangent, b)), add(d, mul(tangent, b))
    entries = select(swaps, last, first), select(is_large, zero, b), select(swaps, first, last)
    return select(swaps, s, c), select(swaps, builder.fneg(c), s), entries
