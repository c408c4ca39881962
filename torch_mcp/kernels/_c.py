"""The representation as C99, for one thread. Every function gets the memory as its first argument.

`_cuda.py` overrides what differs on a GPU, and `_standalone.py` what differs in a file for users.
"""

import collections
import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from . import _ir as ir
from ._layout import Arena, fill, narrowest, references
from ._memory import Array, Cell, Scalar, Table
from ._operators import goes_on

SCALARS = {
    Scalar.BOOL: "bool",
    Scalar.INT: "int",
    Scalar.WORD: "long long",
    Scalar.FLOAT: "double",
    Scalar.MASK: "Mask",  # `_c_lanes.py` defines these two
    Scalar.LANES: "Lanes",
}
STORED = {
    "uint8": "unsigned char", "int8": "signed char", "uint16": "unsigned short", "int16": "short",
    "uint32": "unsigned", "int32": "int", "int64": "long long", "float64": "double",
}  # fmt: skip
_INFIX = {
    "add": "+", "sub": "-", "mul": "*", "truediv": "/", "floordiv": "/", "mod": "%", "and_": "&",
    "or_": "|", "and": "&&", "or": "||", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==",
    "ne": "!=", "offset": "+",
}  # fmt: skip
# Of C, C++ and GNU's dialects, with the standard headers' macros that are in lower case.
KEYWORDS = set(
    """alignas alignof and and_eq asm auto bitand bitor bool case catch char class compl concept
    const consteval constexpr constinit const_cast continue co_await co_return co_yield decltype
    default delete do double dynamic_cast else enum errno explicit export extern false float for
    friend goto if inline int linux long mutable namespace new noexcept not not_eq nullptr operator
    or or_eq private protected public register reinterpret_cast requires restrict return short
    signed sizeof static static_assert static_cast struct switch template this thread_local throw
    true try typedef typeid typename typeof typeof_unqual union unix unsigned using virtual void
    volatile wchar_t while xor xor_eq break char8_t char16_t char32_t complex imaginary noreturn
    i386 math_errhandling stdin stdout stderr""".split()
)
# The library's functions and types that we use, and the printers' own names.
_RESERVED = KEYWORDS | set(
    """exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf pow atan2
    hypot fmod copysign sqrt fabs floor ceil uintptr_t memory shared tables""".split()
)
_INLINED_NODES = 60
_PREFIX = {"neg": "-{}", "not": "!{}", "convert": "({type}){}"}
_PREFIX |= dict.fromkeys(("select", "where"), "{} ? {} : {}")
HEADER = """\
#ifndef INLINED
#include <math.h>
#include <stdbool.h>
#define INLINED static inline
#define OUTLINED static
#define TABLE static const
#define ROLLED /* before a loop that is not worth unrolling */
#endif
#ifndef RECIPROCAL
#define RECIPROCAL(x) (1.0 / (x))
#endif
#ifndef INFINITE
#define INFINITE HUGE_VAL
#endif
#define UNDEFINED (INFINITE * 0.0)
"""


class CPrinter:
    """Its user may define the macros of `HEADER` first, and must define any `Query` used."""

    header = HEADER
    rolled = "ROLLED "
    context: tuple[tuple[str, str], ...] = (("double*", "memory"),)

    def __init__(
        self, entries: Sequence[ir.Function], prefix: str = "tm_", taken: Collection[str] = ()
    ) -> None:
        """`taken` has the names that its user defines."""
        self._taken = taken
        self.functions = ir.reachable(entries)
        self.prefix = prefix
        self.memory = Arena()
        self._names: dict[object, str] = {}
        self._locals: dict[str, str] = {}
        self._function = self.functions[0]
        self._unread: set[ir.Variable] = set()
        self._table_lines: dict[tuple[str, bytes], tuple[str, str]] = {}
        self.place_variables()

    def place_variables(self) -> None:
        fill(self.memory, list(references(self.functions)))

    def source(self) -> str:
        """Functions that come out the same are printed once."""
        names: dict[str, str] = {}
        texts = []
        for function in self.functions:
            name = self.name(function)
            text = self.function(function)
            key = re.sub(rf"\b{name}(?=\(|_Results\b)", "", text)
            self._names[function] = names.setdefault(key, name)
            texts += [text] * (names[key] == name)
        tables = "".join(line for _, line in self._table_lines.values())
        return "\n".join([self.preamble() + tables, *texts])

    def preamble(self) -> str:
        """What its functions need, once they are printed."""
        return self.header

    def name(self, thing: ir.Function | Table) -> str:
        if thing not in self._names:
            own = self.prefix + identifier(self.plain_name(thing)).lower()
            self._names[thing] = first_free(own, {*self._names.values(), *self._taken})
        return self._names[thing]

    def plain_name(self, thing: ir.Function | Table) -> str:
        return thing.name

    # Functions

    def function(self, function: ir.Function) -> str:
        self._function = function
        self._locals = {}
        name = self.name(function)
        parameters = [" ".join(x) for x in self.context_of(function)]
        parameters += map(self.declaration, function.parameters)
        uses = collections.Counter(dict.fromkeys(function.parameters, 0))
        uses.update(x for x in function.nodes if isinstance(x, ir.Variable))
        finals = {x.target for x in function.nodes if isinstance(x, ir.Assign) and x.is_final}
        declared = {*finals, *function.parameters}
        lines = [f"{self.declaration(x)} = {self.zero(x.type)};" for x in uses if x not in declared]
        uses.subtract(x for node in function.nodes for x in ir.targets(node))
        self._unread = {x for x, count in uses.items() if not count}
        lines += sorted(f"(void){self.local(x.name)};" for x in self._unread - finals)
        ends_plainly = function.body[-1] == ir.Return(())
        lines += self.body(function.body[:-1] if ends_plainly else function.body)
        result = self.result_type(function)
        kind = "INLINED" if self.is_inlined(function) else "OUTLINED"
        text = (
            "\n".join(block(f"{kind} {result} {name}({', '.join(parameters) or 'void'})", lines))
            + "\n"
        )
        if len(function.results) < 2:
            return text
        members = (f"{type_name(x)} r{k};" for k, x in enumerate(function.results))
        return f"typedef struct {{ {' '.join(members)} }} {result};\n{text}"

    def context_of(self, function: ir.Function) -> tuple[tuple[str, str], ...]:
        """The types and names of what it takes before its own parameters."""
        return self.context

    def is_inlined(self, function: ir.Function) -> bool:
        """A compiler's time grows faster than a function's length, so only short ones are."""
        has_loop = any(isinstance(x, ir.Parallel | ir.Scheduled) for x in function.nodes)
        return len(function.nodes) <= _INLINED_NODES and not (has_loop or function.is_long)

    def result_type(self, function: ir.Function) -> str:
        if len(function.results) > 1:
            return f"{self.name(function)}_Results"
        return type_name(function.results[0]) if function.results else "void"

    def zero(self, kind: ir.Type) -> str:
        return "0"

    def declaration(self, variable: ir.Variable) -> str:
        return f"{type_name(variable.type)} {self.local(variable.name)}"

    def local(self, name: str) -> str:
        """Python's names are in lower case, so those with a capital are free for the printer."""
        if name.startswith("$"):
            return "T" + identifier(name)
        if name not in self._locals:
            self._locals[name] = first_free(self.harmless(name), self._locals.values())
        return self._locals[name]

    def harmless(self, name: str) -> str:
        """An identifier that means nothing else."""
        own = identifier(name).lower()
        is_free = own[:1].isalpha() and not own.startswith(self.prefix) and own not in _RESERVED
        return own if is_free else f"v_{own}"

    def call(self, function: ir.Function, arguments: Iterable[ir.Expression]) -> str:
        passed = [*(name for _, name in self.context_of(function)), *map(self.whole, arguments)]
        return f"{self.name(function)}({', '.join(passed)})"

    # Statements

    def body(self, statements: ir.Body) -> list[str]:
        return [line for statement in statements for line in self.statement(statement)]

    def statement(self, statement: ir.Statement) -> Iterator[str]:
        match statement:
            case ir.Assign(target, value, is_final=True):
                name = self.local(target.name)
                yield f"{type_name(target.type)} const {name} = {self.whole(value)};"
                yield from [f"(void){name};"] * (target in self._unread)
            case ir.Assign(target, value):
                yield f"{self.local(target.name)} = {self.whole(value)};"
            case ir.Store(pointer, index, value):
                yield f"{self.part(pointer)}[{self.whole(index)}] = {self.whole(value)};"
            case ir.Write(cell, value):
                yield self.write(cell, self.whole(value))
            case ir.Call(function, arguments, results):
                yield self._call_statement(function, self.call(function, arguments), results)
            case ir.Query(name, operands, result):
                arguments_text = ", ".join(map(self.whole, operands))
                yield f"{self.local(result.name)} = {name.upper()}({arguments_text});"
            case ir.If(condition, then, otherwise):
                yield from block(f"if ({self.whole(condition)})", self.body(then))
                yield from block("else", self.body(otherwise)) if otherwise else ()
            case ir.While(condition, body):
                yield from block(f"while ({self.whole(condition)})", self.body(body))
            case ir.For():
                yield from self._for(statement)
            case ir.Break():
                yield "break;"
            case ir.Continue():
                yield "continue;"
            case ir.Return(values):
                yield self._return(list(map(self.whole, values)))
            case _:
                assert not isinstance(statement, ir.Effect), "an intrinsic is for LLVM alone"
                yield from self.collective(statement)

    def collective(self, statement: ir.Parallel | ir.Scheduled | ir.Alone) -> Iterator[str]:
        assert isinstance(statement, ir.Scheduled), "this code was translated for threads"
        position = ir.Variable("$s", Scalar.INT)
        pairs = zip(statement.fields, statement.schedule.columns, strict=True)
        reads: ir.Body = [ir.Assign(x, ir.Load(y, position, Scalar.INT)) for x, y in pairs]
        head = f"{self.rolled}for (int Ts = 0; Ts < {len(statement.schedule)}; ++Ts)"
        yield from block(head, self.body(reads + statement.body))

    def write(self, cell: Cell, value: str) -> str:
        return f"{self.cell(cell)} = {value};"

    def _call_statement(
        self, function: ir.Function, call: str, results: Sequence[ir.Variable]
    ) -> str:
        names = [self.local(x.name) for x in results]
        if len(names) < 2:
            return "".join(f"{name} = " for name in names) + f"{call};"
        copies = " ".join(f"{name} = Results.r{k};" for k, name in enumerate(names))
        return f"{{ const {self.result_type(function)} Results = {call}; {copies} }}"

    def _return(self, values: list[str]) -> str:
        if len(values) < 2:
            return " ".join(["return", *values]) + ";"
        kind = self.result_type(self._function)
        return f"{{ const {kind} Results = {{{', '.join(values)}}}; return Results; }}"

    def _for(self, loop: ir.For) -> Iterator[str]:
        counter = self.local(loop.counter.name)
        test = self.whole(goes_on(loop.counter, loop.stop, loop.step))
        step = self.whole(loop.step)
        head = f"for ({counter} = {self.whole(loop.start)}; {test}; {counter} += {step})"
        yield from block(
            head if self.may_unroll(loop) else self.rolled + head, self.body(loop.body)
        )

    def may_unroll(self, loop: ir.For) -> bool:
        """Unrolling an innermost loop lets its loads overlap."""
        outer = ir.For | ir.While | ir.Call | ir.Parallel | ir.Scheduled
        return not any(isinstance(x, outer) for x in ir.walk(loop.body))

    # Expressions

    def part(self, x: ir.Expression) -> str:
        """As an operand."""
        text = self.whole(x)
        is_compound = isinstance(x, ir.Operation) and (x.name in _INFIX or x.name in _PREFIX)
        return f"({text})" if is_compound or isinstance(x, ir.Address) or text[0] in "-(" else text

    def whole(self, x: ir.Expression) -> str:
        match x:
            case ir.Constant(value, kind):
                return literal(value) + "LL" * (kind == Scalar.WORD)
            case ir.Variable(name):
                return self.local(name)
            case ir.Address(Table() as table):
                return f"(double*)&{self.table_entry(table, table.values, '0')}"
            case ir.Address(Array() as array):
                return self.array(array)
            case ir.Read(cell):
                return self.cell(cell)
            case ir.Load(Table() as table, index, kind):
                values = self.stored_values(table)
                entry = self.table_entry(table, values, self.whole(index))
                is_converted = kind != Scalar.INT and STORED[values.dtype.name] != SCALARS[kind]
                return f"({SCALARS[kind]}){entry}" if is_converted else entry
            case ir.Load(pointer, index) if not isinstance(pointer, Table):
                return f"{self.part(pointer)}[{self.whole(index)}]"
            case ir.Apply(function, arguments):
                return self.call(function, arguments)
        assert isinstance(x, ir.Operation)
        return self.operation(x)

    def operation(self, x: ir.Operation) -> str:
        if x.name in _INFIX:
            name = x.name.rstrip("_") if x.type == Scalar.BOOL else x.name
            return f" {_INFIX[name]} ".join(map(self.part, x.operands))
        if x.name in _PREFIX:
            return _PREFIX[x.name].format(*map(self.part, x.operands), type=type_name(x.type))
        name = x.name.upper() if x.name == "reciprocal" else x.name
        return f"{name}({', '.join(map(self.whole, x.operands))})"

    def array(self, array: Array) -> str:
        return pointer_into("memory", self.memory.offset(array), array.element, array.name)

    def cell(self, cell: Cell) -> str:
        return f"({pointer_into('memory', self.memory.offset(cell), cell.type, cell.name)})[0]"

    def stored_values(self, table: Table) -> NDArray:
        return narrowest(table)

    def table_entry(self, table: Table, values: NDArray, index: str) -> str:
        key = values.dtype.name, values.tobytes()
        if key not in self._table_lines:
            self._table_lines[key] = self.table_definition(self.name(table), values)
        return f"{self._table_lines[key][0]}[{index}]"

    def table_definition(self, name: str, values: NDArray) -> tuple[str, str]:
        """How to name its entries, and its text. NVRTC can write infinity only by its bits."""
        if np.isfinite(values).all():
            return name, constant_array("TABLE", name, values)
        entries = ", ".join(map(hex, values.view(np.uint64).tolist()))
        members = f"unsigned long long bits[{len(values)}]; double values[{len(values)}];"
        return f"{name}.values", f"TABLE union {{ {members} }} {name} = {{{{{entries}}}}};\n"


def constant_array(qualifiers: str, name: str, values: NDArray) -> str:
    entries = list(map(literal, values.tolist()))
    width = 4 if values.dtype.kind == "f" else 16
    lines = (", ".join(entries[k : k + width]) for k in range(0, len(entries), width))
    text = ",\n  ".join(lines)
    return f"{qualifiers} {STORED[values.dtype.name]} {name}[{len(values)}] = {{\n  {text}}};\n"


def type_name(kind: ir.Type) -> str:
    return f"{SCALARS[kind.element]}*" if isinstance(kind, ir.Pointer) else SCALARS[kind]


def pointer_into(base: str, offset: int, element: Scalar, name: str) -> str:
    cast = "" if element == Scalar.FLOAT else f"({SCALARS[element]}*)"
    return f"{cast}{base} + {offset} /* {identifier(name)} */"


def literal(value: bool | int | float) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if math.isnan(value):
        return "UNDEFINED"
    return repr(value) if math.isfinite(value) else "-" * (value < 0) + "INFINITE"


def block(head: str, lines: Iterable[str]) -> list[str]:
    return [f"{head} {{".lstrip(), *(f"  {line}" for line in lines), "}"]


def identifier(name: str) -> str:
    return re.sub(r"[^0-9A-Za-z]+", "_", name).strip("_")


def first_free(name: str, taken: Collection[str]) -> str:
    candidates = itertools.chain([name], (f"{name}_{k}" for k in itertools.count(2)))
    return next(x for x in candidates if x not in taken)
