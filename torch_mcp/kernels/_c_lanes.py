"""Lanes in C: the vectors of gcc and clang where the processor has them, and otherwise a double."""

from collections.abc import Sequence

from . import _ir as ir
from ._c import CPrinter, block, literal
from ._memory import Scalar
from ._operators import COMPARISONS

MOST_LANES = 4
_TYPES = """\
/* A routine takes several steps of a horizon at once, one in each lane. With one lane this file is
   plain C99, and needs the least stack. */
#ifndef TORCH_MCP_LANES
#if defined(__GNUC__) && defined(__AVX__)
#define TORCH_MCP_LANES 4
#elif defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
#define TORCH_MCP_LANES 2
#else
#define TORCH_MCP_LANES 1
#endif
#endif
#define LANE_COUNT() TORCH_MCP_LANES
#define EACH_LANE for (int lane = 0; lane < TORCH_MCP_LANES; ++lane)
#if TORCH_MCP_LANES == 1
typedef double Lanes;
typedef unsigned long long Mask;
#define LANE(x, k) (x)
#define HOLDS(truth) ((truth) ? ~0ULL : 0ULL)
#define ZERO_LANES 0
#elif TORCH_MCP_LANES == 2 || TORCH_MCP_LANES == 4
typedef double Lanes __attribute__((vector_size(8 * TORCH_MCP_LANES), aligned(8), may_alias));
typedef unsigned long long Mask __attribute__((vector_size(8 * TORCH_MCP_LANES)));
#define LANE(x, k) (x)[(k) % TORCH_MCP_LANES]
#define HOLDS(truth) ((Mask)(truth))
#define ZERO_LANES {0}
#else
#error "TORCH_MCP_LANES must be 1, 2 or 4."
#endif
"""
_HELPERS = {
    "BitsOf": "Mask BitsOf(Lanes x) { Mask bits; memcpy(&bits, &x, sizeof x); return bits; }",
    "LanesOf": "Lanes LanesOf(Mask bits) { Lanes x; memcpy(&x, &bits, sizeof x); return x; }",
    "Splat": "Lanes Splat(double x) { const Lanes zero = ZERO_LANES; return x - zero; }",
    "Where": "Lanes Where(Mask mask, Lanes a, Lanes b) {\n"
    "  return LanesOf((BitsOf(a) & mask) | (BitsOf(b) & ~mask));\n}",
    "AnyLane": "bool AnyLane(Mask mask) {\n  unsigned long long found = 0;\n"
    "  EACH_LANE found |= LANE(mask, lane);\n  return found != 0;\n}",
    "WithLane": "Lanes WithLane(Lanes x, long long lane, double value) {\n"
    "  (void)lane;\n  LANE(x, lane) = value;\n  return x;\n}",
}
_SIGN = "0x8000000000000000ULL"
_FORMS = {
    "where": "Where({}, {}, {})",
    "not": "~{}",
    "fabs": f"LanesOf(BitsOf({{}}) & ~{_SIGN})",
    "copysign": f"LanesOf((BitsOf({{}}) & ~{_SIGN}) | (BitsOf({{}}) & {_SIGN}))",
    "add_bits": "LanesOf(BitsOf({}) + (unsigned long long){})",
    "keep_bits": "LanesOf(BitsOf({}) & (unsigned long long){})",
    "shift_bits_up": "LanesOf(BitsOf({}) << {})",
    "shift_bits_down": "LanesOf(BitsOf({}) >> {})",
    "any_lane": "AnyLane({})",
    "lane_of": "LANE({}, {})",
    "with_lane": "WithLane({}, {}, {})",
}
_OPERATORS = "add", "sub", "mul", "truediv", "neg", "and_", "or_", "select"
_WIDE = Scalar.MASK, Scalar.LANES
_ONE_CHOICE = "where", Scalar.BOOL
# By whether the operand is a mask, and the result's type.
_CONVERSIONS: dict[tuple[bool, ir.Type], str] = {
    (False, Scalar.LANES): "Splat({})",
    (False, Scalar.MASK): "HOLDS(Splat({}) != 0.0)",
    (True, Scalar.LANES): "LanesOf(({}) & BitsOf(Splat(1.0)))",
}


class LanePrinter(CPrinter):
    def source(self) -> str:
        self._helpers: dict[str, str] = {}  # in an order in which each follows those that it calls
        return super().source()

    def preamble(self) -> str:
        helpers = "".join(f"INLINED {text}\n" for text in self._helpers.values())
        return super().preamble() + (f"{_TYPES}{helpers}\n" if self._has_lanes() else "")

    def _has_lanes(self) -> bool:
        nodes = (x for function in self.functions for x in function.nodes)
        return any(isinstance(x, ir.Query) and x.name == "lane_count" for x in nodes)

    def zero(self, kind: ir.Type) -> str:
        return "ZERO_LANES" if kind in _WIDE else "0"

    def whole(self, x: ir.Expression) -> str:
        if isinstance(x, ir.Constant) and x.type == Scalar.LANES:
            return self._using(f"Splat({literal(x.value)})")
        if isinstance(x, ir.Constant) and x.type == Scalar.MASK:
            return self._using(f"HOLDS(Splat(0.0) {'==' if x.value else '!='} 0.0)")
        return self._formed(x.name, x.operands) if isinstance(x, ir.Intrinsic) else super().whole(x)

    def operation(self, x: ir.Operation) -> str:
        first = x.operands[0]
        if x.type not in _WIDE or x.name in _OPERATORS or (x.name, first.type) == _ONE_CHOICE:
            return super().operation(x)
        if x.name in COMPARISONS:
            return f"HOLDS({super().operation(x)})"
        if x.name == "convert":
            form = _CONVERSIONS[first.type == Scalar.MASK, x.type]
            return self._using(form).format(self.whole(first))
        return self._formed(x.name, x.operands)

    def _formed(self, name: str, operands: Sequence[ir.Expression]) -> str:
        """The C library's functions take one lane at a time."""
        if name in _FORMS:
            return self._using(_FORMS[name]).format(*map(self.part, operands))
        letters = "ab"[: len(operands)]
        parameters = ", ".join(f"Lanes {x}" for x in letters)
        arguments = ", ".join(f"LANE({x}, lane)" for x in letters)
        lines = f"EACH_LANE LANE(a, lane) = {name}({arguments});", "return a;"
        self._helpers[f"Each_{name}"] = "\n".join(block(f"Lanes Each_{name}({parameters})", lines))
        return f"Each_{name}({', '.join(map(self.whole, operands))})"

    def _using(self, text: str) -> str:
        """Define the helpers that it calls. A compiler would warn of any other."""
        for name, definition in _HELPERS.items():
            if f"{name}(" in text and name not in self._helpers:
                self._using(definition.partition("{")[2])
                self._helpers[name] = definition
        return text
