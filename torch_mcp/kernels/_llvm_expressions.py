"""Expressions as LLVM IR. Integers are computed in 64 bits, whatever memory holds."""

import itertools
import struct
from collections.abc import Callable, Iterable, Sequence

from llvmlite import ir as llvm

from . import _ir as ir
from ._memory import Scalar, Table
from ._operators import binary, convert, negative

BOOL, INT, WORD, FLOAT, MASK, LANES, OFFSET = Scalar
_ON_INTEGERS = {"add": "add nsw", "sub": "sub nsw", "mul": "mul nsw", "and_": "and", "or_": "or"}
_ON_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
_PREDICATES = {  # for integers, and for floats
    "lt": ("slt", "olt"), "le": ("sle", "ole"), "gt": ("sgt", "ogt"), "ge": ("sge", "oge"),
    "eq": ("eq", "oeq"), "ne": ("ne", "une"),
}  # fmt: skip
_BUILT_IN = "sqrt", "fabs", "floor", "ceil", "fma", "copysign"


class Module:
    """What a kernel's functions share. `helpers` has its declarations, tables and intrinsics."""

    def __init__(self, width: int, has_fma: bool) -> None:
        self.width, self.has_fma = width, has_fma
        self.helpers = llvm.Module()
        self.names: dict[object, str] = {}
        double, bit, word = llvm.DoubleType(), llvm.IntType(1), llvm.IntType(64)
        scalars = bit, word, word, double, *(llvm.VectorType(x, width) for x in (bit, double))
        self._types: dict[ir.Type, llvm.Type] = dict(zip(Scalar, scalars, strict=False))
        self._types[OFFSET] = llvm.IntType(32)
        self.texts = {kind: str(x) for kind, x in self._types.items()}
        for kind in Scalar:
            stored = llvm.IntType(32) if kind == INT else self._types[kind]
            self._types[ir.Pointer(kind)], self.texts[ir.Pointer(kind)] = stored.as_pointer(), "ptr"

    def declared(
        self, name: str, kinds: Iterable[ir.Type], result: ir.Type | None
    ) -> llvm.Function:
        if name not in self.helpers.globals:
            returned = llvm.VoidType() if result is None else self._types[result]
            kind = llvm.FunctionType(returned, [self._types[x] for x in kinds])
            llvm.Function(self.helpers, kind, name)
        return self.helpers.globals[name]

    def intrinsic(
        self, emit: Callable[..., object], kinds: tuple[ir.Type, ...], result: ir.Type | None
    ) -> str:
        if (key := (emit, kinds, result)) not in self.names:
            self.names[key] = f"intrinsic.{len(self.names)}"
            function = self.declared(self.names[key], kinds, result)
            function.linkage = "internal"
            function.attributes.add("alwaysinline")
            builder = llvm.IRBuilder(function.append_basic_block())
            found = emit(builder, *function.args)
            builder.ret_void() if result is None else builder.ret(found)
        return self.names[key]

    def table(self, table: Table) -> str:
        if table not in self.names:
            self.names[table] = f"table.{len(self.names)}"
            element = llvm.IntType(32) if table.element == INT else self._types[table.element]
            kind = llvm.ArrayType(element, len(table.values))
            variable = llvm.GlobalVariable(self.helpers, kind, self.names[table])
            variable.linkage, variable.global_constant = "internal", True
            variable.initializer = kind(table.values.tolist())
        return f'@"{self.names[table]}"'


class Expressions:
    """It writes a function's `lines`. A value is the text of an operand."""

    Branch = Callable[[], object]

    def __init__(self, module: Module) -> None:
        self._module, self.type = module, module.texts.__getitem__
        self.allocations: list[str] = []
        self.lines: list[str] = []
        self.finals: dict[str, str] = {}  # the values of variables that need no stack
        self._slots: dict[ir.Variable, str] = {}
        self._numbers = itertools.count()

    def do(self, instruction: str) -> str:
        name = f"%v{next(self._numbers)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def label(self) -> str:
        return f"b{next(self._numbers)}"

    def enter(self, label: str) -> None:
        self.lines += f"br label %{label}", f"{label}:"

    def branch(self, test: str, then: Branch, otherwise: Branch) -> None:
        first, second, end = (self.label() for _ in range(3))
        self.lines += f"br i1 {test}, label %{first}, label %{second}", f"{first}:"
        then()
        self.lines += f"br label %{end}", f"{second}:"
        otherwise()
        self.enter(end)

    def allocate(self, kind: str) -> str:
        name = f"%s{len(self.allocations)}"
        self.allocations.append(f"{name} = alloca {kind}")
        return name

    def assign(self, target: ir.Variable, value: str) -> None:
        self.lines.append(f"store {self.type(target.type)} {value}, ptr {self._slot(target)}")

    def store(self, pointer: ir.Expression, index: ir.Expression, value: ir.Expression) -> None:
        assert isinstance(value.type, Scalar)
        text = self.typed(value)
        text = f"i32 {self.do(f'trunc {text} to i32')}" if value.type == INT else text
        self.lines.append(f"store {text}, ptr {self._entry(pointer, index, value.type)}")

    def result_type(self, function: ir.Function) -> str:
        kinds = [self.type(kind) for kind in function.results] or ["void"]
        return kinds[0] if len(kinds) == 1 else f"{{{', '.join(kinds)}}}"

    def call(self, function: ir.Function, arguments: Iterable[ir.Expression]) -> str:
        name = self._module.names[function]
        return self._call(self.result_type(function), name, map(self.typed, arguments))

    def intrinsic(
        self, emit: Callable[..., object], operands: Sequence[ir.Expression], kind: ir.Type | None
    ) -> str:
        name = self._module.intrinsic(emit, tuple(x.type for x in operands), kind)
        result = "void" if kind is None else self.type(kind)
        return self._call(result, name, map(self.typed, operands))

    def typed(self, x: ir.Expression) -> str:
        return f"{self.type(x.type)} {self.value(x)}"

    def value(self, x: ir.Expression) -> str:
        match x:
            case ir.Variable(name) if name in self.finals:
                return self.finals[name]
            case ir.Variable():
                return self.do(f"load {self.type(x.type)}, ptr {self._slot(x)}")
            case ir.Constant(value, kind):
                return _literal(value, kind)
            case ir.Load():
                return self._load(x)
            case ir.Apply(function, arguments):
                return self.call(function, arguments)
            case ir.Intrinsic(emit, operands, kind):
                return self.intrinsic(emit, operands, kind)
        assert isinstance(x, ir.Operation), "a CPU's kernel has no memory of its own"
        return self._operation(x)

    def _slot(self, variable: ir.Variable) -> str:
        """It starts at zero, since LLVM takes a branch on an unassigned value to be unreachable."""
        if variable not in self._slots:
            kind = self.type(variable.type)
            self._slots[variable] = slot = self.allocate(kind)
            self.allocations.append(f"store {kind} zeroinitializer, ptr {slot}")
        return self._slots[variable]

    def _call(self, result: str, name: str, arguments: Iterable[str]) -> str:
        line = f'call {result} @"{name}"({", ".join(arguments)})'
        if result != "void":
            return self.do(line)
        self.lines.append(line)
        return ""

    def _entry(self, source: ir.Expression | Table, index: ir.Expression, element: Scalar) -> str:
        if isinstance(source, Table):
            first = self._module.table(source)
            index = binary("mod", index, ir.Constant(len(source.values), WORD))  # as Python's -1
        else:
            first = self.value(source)
        if index.type == OFFSET:
            count = self.do(f"zext {self.typed(index)} to i64")
            return self.do(f"getelementptr i8, ptr {first}, i64 {count}")
        kind = "i32" if element == INT else self.type(element)
        return self.do(f"getelementptr {kind}, ptr {first}, {self.typed(index)}")

    def _load(self, x: ir.Load) -> str:
        address = self._entry(x.source, x.index, x.type)
        note = ", !invariant.load !{}" if x.is_invariant else ""
        if x.type == INT:
            return self.do(f"sext i32 {self.do(f'load i32, ptr {address}{note}')} to i64")
        return self.do(f"load {self.type(x.type)}, ptr {address}{note}")

    def _operation(self, x: ir.Operation) -> str:
        name, first, kind = x.name, x.operands[0], self.type(x.type)
        is_float = first.type in (FLOAT, LANES)
        if name == "convert":
            return self._converted(self.value(first), first.type, x.type)
        if name == "offset":
            assert isinstance(x.type, ir.Pointer)
            return self._entry(first, x.operands[1], x.type.element)
        if name in ("and", "or", "select"):
            return self._lazily(x)
        if name == "where":
            return self.do(f"select {', '.join(map(self.typed, x.operands))}")
        if name == "not":
            return self.do(f"xor {self.typed(first)}, {_literal(True, x.type)}")
        if name == "neg":
            value = self.value(first)
            return self.do(f"fneg {kind} {value}" if is_float else f"sub i64 0, {value}")
        if name == "reciprocal":
            return self.do(f"fdiv {kind} {_literal(1.0, x.type)}, {self.value(first)}")
        if name in ("floordiv", "mod"):
            return self._divided(x)
        if is_float and self._module.has_fma and (factors := _as_multiply_add(x)):
            return self._mathematical("fma", factors)
        if name in _PREDICATES:
            instruction = f"{'fcmp' if is_float else 'icmp'} {_PREDICATES[name][is_float]}"
        elif not (instruction := (_ON_FLOATS if is_float else _ON_INTEGERS).get(name, "")):
            return self._mathematical(name, x.operands)
        return self.do(f"{instruction} {self.typed(first)}, {self.value(x.operands[1])}")

    def _divided(self, x: ir.Operation) -> str:
        dividend, divisor = x.operands
        count = int(divisor.value) if isinstance(divisor, ir.Constant) else 0
        if count <= 0 or count.bit_count() > 1:
            return self.intrinsic(_modulo if x.name == "mod" else _floor_divide, x.operands, WORD)
        if x.name == "mod":
            return self.do(f"and {self.typed(dividend)}, {count - 1}")
        return self.do(f"ashr {self.typed(dividend)}, {count.bit_length() - 1}")

    def _lazily(self, x: ir.Operation) -> str:
        test, *sides = x.operands
        if x.name != "select":
            decided = ir.Constant(x.name == "or", BOOL)
            sides = [*sides, decided] if x.name == "and" else [decided, *sides]
        result = ir.Variable(self.label() + "$", x.type)
        then, otherwise = sides
        self.branch(
            self.value(test),
            lambda: self.assign(result, self.value(then)),
            lambda: self.assign(result, self.value(otherwise)),
        )
        return self.value(result)

    def _mathematical(self, name: str, operands: Sequence[ir.Expression]) -> str:
        """The C library's functions take one lane at a time."""
        kind, values = operands[0].type, list(map(self.typed, operands))
        if name in _BUILT_IN:
            name = f"llvm.{name}.{'' if kind == FLOAT else f'v{self._module.width}'}f64"
        elif kind == LANES:
            found = "poison"
            for lane in range(self._module.width):
                own = [f"double {self.do(f'extractelement {x}, i32 {lane}')}" for x in values]
                entry = self._library_call(name, FLOAT, own)
                found = self.do(
                    f"insertelement {self.type(LANES)} {found}, double {entry}, i32 {lane}"
                )
            return found
        return self._library_call(name, kind, values)

    def _library_call(self, name: str, kind: ir.Type, arguments: list[str]) -> str:
        self._module.declared(name, [kind] * len(arguments), kind)
        return self._call(self.type(kind), name, arguments)

    def _converted(self, value: str, source: ir.Type, target: ir.Type) -> str:
        old, new = self.type(source), self.type(target)
        if old == new:
            return value
        if target in (MASK, LANES) and source not in (MASK, LANES):
            one = BOOL if target == MASK else FLOAT
            value = self._converted(value, source, one)
            value = self.do(f"insertelement {new} poison, {self.type(one)} {value}, i32 0")
            places = f"<{self._module.width} x i32> zeroinitializer"
            return self.do(f"shufflevector {new} {value}, {new} poison, {places}")
        if "ptr" in (old, new):
            instruction = "ptrtoint" if old == "ptr" else "inttoptr"
        elif source in (BOOL, MASK):
            instruction = "zext" if new == "i64" else "uitofp"
        elif new == "i64":  # a NaN must not make the code undefined
            return self.do(f"freeze i64 {self.do(f'fptosi double {value} to i64')}")
        else:
            instruction = "sitofp"
        return self.do(f"{instruction} {old} {value} to {new}")


def _literal(value: bool | int | float, kind: ir.Type) -> str:
    if kind in (MASK, LANES):
        one = BOOL if kind == MASK else FLOAT
        return f"splat ({'i1' if one == BOOL else 'double'} {_literal(value, one)})"
    return f"0x{struct.pack('>d', value).hex()}" if kind == FLOAT else str(int(value))


def _as_multiply_add(x: ir.Operation) -> tuple[ir.Expression, ...]:
    """The a, b and c of `a * b + c`, if it has that form. A sum's newest term is on its right."""
    if x.name not in ("add", "sub"):
        return ()
    left, right = map(_spread, x.operands)
    if isinstance(right, ir.Operation) and right.name == "mul":
        a, b = right.operands
        return negative(a) if x.name == "sub" else a, b, left
    if isinstance(left, ir.Operation) and left.name == "mul":
        return *left.operands, negative(right) if x.name == "sub" else right
    return ()


def _spread(x: ir.Expression) -> ir.Expression:
    """A product of floats that all lanes share, as one of lanes. It then fuses as any other."""
    match x:
        case ir.Operation("convert", (ir.Operation("mul", factors, Scalar.FLOAT),), Scalar.LANES):
            return ir.Operation("mul", tuple(convert(y, LANES) for y in factors), LANES)
    return x


def _floor_divide(builder: llvm.IRBuilder, a: llvm.Value, b: llvm.Value) -> llvm.Value:
    """As Python's, but a division by zero, which would trap, is one by 1."""
    zero = a.type(0)
    b = builder.select(builder.icmp_signed("==", b, zero), a.type(1), b)
    is_inexact = builder.icmp_signed("!=", builder.srem(a, b), zero)
    is_negative = builder.icmp_signed("<", builder.xor(a, b), zero)
    return builder.sub(
        builder.sdiv(a, b), builder.zext(builder.and_(is_inexact, is_negative), a.type)
    )


def _modulo(builder: llvm.IRBuilder, a: llvm.Value, b: llvm.Value) -> llvm.Value:
    return builder.sub(a, builder.mul(b, _floor_divide(builder, a, b)))
