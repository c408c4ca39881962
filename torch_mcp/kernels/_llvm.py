"""The representation as LLVM IR, for one thread of a CPU. Its sizes come from records in memory.

A sum with a product in it is fused exactly where the source has the two in one expression, so the
optimizer cannot change a result. It writes text, which is far quicker than llvmlite's builder.
"""

import itertools
from collections.abc import Iterable, Sequence

from . import _ir as ir
from ._llvm_expressions import Expressions, Module
from ._memory import Scalar
from ._operators import binary, goes_on

ENTRY = "kernel"
_ATTRIBUTES = {"": "", "inlined": "alwaysinline", "compact": "optsize noinline"}


def print_llvm(entry: ir.Function, width: int, has_fma: bool) -> str:
    """Lanes are `width` floats. Functions that come out the same are printed once."""
    module = Module(width, has_fma)
    names: dict[tuple[str, str], str] = {}
    for function in ir.reachable([entry]):
        text = _Writer(module, function).text()
        fresh = ENTRY if function is entry else f"{function.name}.{len(names)}"
        module.names[function] = names.setdefault(text, fresh)
    definitions = (
        f'define {"" if name == ENTRY else "internal"} {result} @"{name}"{rest}'
        for (result, rest), name in names.items()
    )
    return "\n".join([str(module.helpers), *definitions])


def _attributes(function: ir.Function) -> str:
    """Inlining a loop gains nothing at run time, and makes LLVM's functions long and slow."""
    has_loop = any(isinstance(node, ir.For | ir.While) for node in function.nodes)
    return _ATTRIBUTES[function.hint] or "noinline" * has_loop


class _Writer(Expressions):
    """Of one function. Each variable lies on the stack, until LLVM's first pass."""

    def __init__(self, module: Module, function: ir.Function) -> None:
        super().__init__(module)
        self._function = function
        self._loops: list[tuple[str, str]] = []  # where `continue` and `break` go
        self._counters = itertools.count()

    def text(self) -> tuple[str, str]:
        """Its type, and all that follows its name."""
        function = self._function
        parameters = [f"{self.type(x.type)} %p{k}" for k, x in enumerate(function.parameters)]
        for k, parameter in enumerate(function.parameters):
            self.assign(parameter, f"%p{k}")
        self._body(function.body)
        head = f"({', '.join(parameters)}) {_attributes(function)} nounwind\n{{"
        lines = head, *self.allocations, *self.lines, "unreachable\n}"
        return self.result_type(function), "\n".join(lines)

    def _body(self, statements: Iterable[ir.Statement]) -> None:
        for statement in statements:
            self._statement(statement)

    def _statement(self, statement: ir.Statement) -> None:
        match statement:
            case ir.Assign(target, value, is_final=True):
                self.finals[target.name] = self.value(value)
            case ir.Assign(target, value):
                self.assign(target, self.value(value))
            case ir.Store(pointer, index, value):
                self.store(pointer, index, value)
            case ir.Call(function, arguments, results):
                self._receive(results, self.result_type(function), self.call(function, arguments))
            case ir.Effect(emit, operands, results):
                kind = results[0].type if results else None
                self._receive(results, "", self.intrinsic(emit, operands, kind))
            case ir.Query("fetch_and_add", operands, result):
                arguments_text = ", ".join(map(self.typed, operands))
                self.assign(result, self.do(f"atomicrmw add {arguments_text} acq_rel"))
            case ir.Query("stack", (ir.Constant(count),), result):
                self.assign(result, self.allocate(f"{self.type(Scalar.LANES)}, i32 {count}"))
            case ir.If(condition, then, otherwise):
                self.branch(self.value(condition), *(self._later(x) for x in (then, otherwise)))
            case ir.While(condition, body):
                self._loop(condition, body, [])
            case ir.For():
                self._for(statement)
            case ir.Continue():
                self._leave(f"br label %{self._loops[-1][0]}")
            case ir.Break():
                self._leave(f"br label %{self._loops[-1][1]}")
            case ir.Return(values):
                self._leave(f"ret {self._returned(values)}")
            case _:
                raise AssertionError(f"a CPU's kernel has no {type(statement).__name__}")

    def _later(self, body: ir.Body) -> "Expressions.Branch":
        return lambda: self._body(body)

    def _leave(self, line: str) -> None:
        self.lines += line, f"{self.label()}:"

    def _receive(self, results: Sequence[ir.Variable], kind: str, whole: str) -> None:
        for k, target in enumerate(results):
            part = self.do(f"extractvalue {kind} {whole}, {k}") if len(results) > 1 else whole
            self.assign(target, part)

    def _returned(self, values: Sequence[ir.Expression]) -> str:
        if len(values) < 2:
            return self.typed(values[0]) if values else "void"
        kind, whole = self.result_type(self._function), "poison"
        for k, value in enumerate(values):
            whole = self.do(f"insertvalue {kind} {whole}, {self.typed(value)}, {k}")
        return f"{kind} {whole}"

    def _for(self, loop: ir.For) -> None:
        """As in Python, the counter keeps its last item."""
        own = ir.Variable(f"$counter{next(self._counters)}", loop.counter.type)
        self.assign(own, self.value(loop.start))
        body = [ir.Assign(loop.counter, own), *loop.body]
        advance = ir.Assign(own, binary("add", own, loop.step))
        self._loop(goes_on(own, loop.stop, loop.step), body, [advance])

    def _loop(self, condition: ir.Expression, body: ir.Body, advance: ir.Body) -> None:
        head, inside, latch, end = (self.label() for _ in range(4))
        self.enter(head)
        test = self.value(condition)
        self.lines += f"br i1 {test}, label %{inside}, label %{end}", f"{inside}:"
        self._loops.append((latch, end))
        self._body(body)
        self._loops.pop()
        self.enter(latch)
        self._body(advance)
        self.lines += f"br label %{head}", f"{end}:"
