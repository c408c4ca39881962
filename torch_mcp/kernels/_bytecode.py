"""Statements for a function that has no source, such as one typed at the prompt.

Each instruction's result becomes a local. Each basic block becomes `if label == offset:`, and ends
by naming the next. A loop is a `while True:` around its blocks. LLVM recovers the branches.
"""

import ast
import dis
import itertools
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

from ._language import Untranslatable, is_assigned

_LABEL = "_next_block"
# Since Python 3.11 a call has one more entry under it, which this stack never holds.
_IGNORED = set(
    """NOP RESUME CACHE EXTENDED_ARG PRECALL PUSH_NULL COPY_FREE_VARS NOT_TAKEN END_FOR""".split()
)
_SYMBOLS_IN_3_10 = {
    "ADD": "+", "SUBTRACT": "-", "MULTIPLY": "*", "TRUE_DIVIDE": "/", "FLOOR_DIVIDE": "//",
    "MODULO": "%", "POWER": "**", "AND": "&", "OR": "|", "SUBSCR": "[]",
}  # fmt: skip
_UNARY = {"UNARY_NEGATIVE": "-", "UNARY_NOT": "not ", "UNARY_INVERT": "~"}
_UNARY |= {"UNARY_POSITIVE": "+", "INTRINSIC_UNARY_POSITIVE": "+", "TO_BOOL": "not not "}
_ROTATIONS = {"ROT_TWO": 2, "ROT_THREE": 3, "ROT_FOUR": 4}
_TESTS = {"TRUE": "{}", "FALSE": "not {}", "NONE": "{} is None", "NOT_NONE": "{} is not None"}


class _Edge(NamedTuple):
    statements: list[ast.stmt]  # that run on the way
    stack: list[str]


def _constant(value: Any) -> ast.Constant:
    return ast.Constant(value)


def decompile(code: CodeType) -> list[ast.stmt]:
    reader = _Reader(code)
    for instruction in dis.get_instructions(code):
        reader.read(instruction)
    return [*reader.parse(f"{_LABEL} = _leads_to_0 = 0"), *reader.nested(list(reader.blocks))]


class _Reader:
    """The stack holds names of locals."""

    def __init__(self, code: CodeType) -> None:
        self._code = code
        self._line = code.co_firstlineno
        self._lines = dict(dis.findlinestarts(code))
        self._names = (f"_on_stack_{k}" for k in itertools.count())
        self._stack: list[str] = []
        self._statements: list[ast.stmt] | None = None  # of the block that is open
        self._edges: dict[int, list[_Edge]] = {0: [_Edge([], [])]}
        self._loop_ends: dict[int, int] = {}
        self._ranges: dict[str, list[str] | None] = {}  # `range` and `span`, and their calls
        self._keywords: tuple[str, ...] = ()
        self._tuples: dict[str, tuple[str, ...]] = {}
        self._iterators: dict[str, tuple[str, str]] = {}  # the test, and the item
        self.blocks: dict[int, list[ast.stmt]] = {}

    def parse(self, text: str) -> list[ast.stmt]:
        module = ast.parse(text)
        for node in ast.walk(module):
            node.lineno = self._line  # type: ignore[attr-defined]
        return module.body

    def nested(self, offsets: list[int], header: int = -1) -> Iterator[ast.stmt]:
        """These blocks, which are inside the loop that begins at `header`."""
        while offsets:
            first = offsets[0]
            last = self._loop_ends.get(first, -1)
            if first == header or last < 0:
                yield self._guarded(first)
                offsets = offsets[1:]
                continue
            for offset in offsets:  # a loop that overlaps this one's end belongs to it
                last = max(last, self._loop_ends.get(offset, -1)) if offset <= last else last
            inside = [x for x in offsets if x <= last]
            leaving = self.parse(f"if not {first} <= {_LABEL} <= {last}: break")
            yield self._compound("while True", [*self.nested(inside, first), *leaving])
            offsets = offsets[len(inside) :]
        if header < 0:  # every way has returned by now
            yield self._compound("while True", self.parse(f"{_LABEL} = 0"))

    def read(self, instruction: dis.Instruction) -> None:
        offset = instruction.offset
        self._line = self._lines.get(offset) or self._line
        if instruction.is_jump_target and self._statements is not None:
            self._jump(self._statements, offset, offset)
            self._statements = None
        if self._statements is None and offset in self._edges:
            self._open(offset)
        if self._statements is None or instruction.opname in _IGNORED:
            return
        if "JUMP" in instruction.opname or instruction.opname == "FOR_ITER":
            self._branch(instruction)
        elif not (self._move(instruction) or self._compute(instruction)):
            raise Untranslatable(
                f"{self._code.co_filename}, line {self._line}: this line, which Python compiles to "
                f"{instruction.opname}, is not in the kernel language."
            )

    def _open(self, offset: int) -> None:
        """Where the ways here differ in an entry of the stack, each copies its own to one name."""
        edges = self._edges[offset]
        self._stack = []
        for names in zip(*(edge.stack for edge in edges), strict=True):
            if len(set(names)) == 1:
                self._stack.append(names[0])
                continue
            self._stack.append(next(self._names))
            for edge, name in zip(edges, names, strict=True):
                edge.statements.extend(self.parse(f"{self._stack[-1]} = {name}"))
        self._statements = self.blocks[offset] = []

    def _jump(self, statements: list[ast.stmt], offset: int, target: int) -> None:
        statements += self.parse(f"{_LABEL} = _leads_to_{target} = {target}")
        if target in self.blocks:
            self._loop_ends[target] = offset
        else:
            self._edges.setdefault(target, []).append(_Edge(statements, [*self._stack]))

    def _branch(self, instruction: dis.Instruction) -> None:
        name, offset, target = instruction.opname, instruction.offset, instruction.argval
        assert self._statements is not None
        if name != "FOR_ITER" and "_IF_" not in name:
            self._jump(self._statements, offset, target)
            self._statements = None
            return
        if name == "FOR_ITER":
            counter = self._stack[-1]
            goes_on, item = self._iterators[counter]
            test = f"not ({goes_on})"
            kept = [*self._stack]
            self._stack = kept[:-1] if sys.version_info < (3, 13) else kept
        else:
            *kept, top = self._stack
            test = _TESTS[name.partition("_IF_")[2].removesuffix("_OR_POP")].format(top)
            self._stack = self._stack if name.endswith("_OR_POP") else kept
        choice = ast.If(self._expression(test), [], [], lineno=self._line)
        self._statements.append(choice)
        self._jump(choice.body, offset, target)
        self._stack = kept
        self._statements = choice.orelse
        if name == "FOR_ITER":
            self._push(item)
            self._emit(f"{counter} = {counter} + {counter}_step")

    def _move(self, instruction: dis.Instruction) -> bool:
        """Those that load, store or shuffle. Returns whether it was one."""
        name, value, stack = instruction.opname, instruction.argval, self._stack
        if "_FAST" in name or name in ("LOAD_GLOBAL", "LOAD_DEREF"):
            verbs = [word for word in name.split("_") if word in ("LOAD", "STORE")]
            for verb, local in zip(verbs, value if len(verbs) > 1 else [value], strict=False):
                self._push(local) if verb == "LOAD" else self._emit(f"{local} = {stack.pop()}")
            return bool(verbs)
        if name in ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST"):
            self._push_constant(value)
        elif name in ("POP_TOP", "POP_ITER"):
            stack.pop()
        elif name in ("DUP_TOP", "DUP_TOP_TWO"):
            stack += stack[-2 if name == "DUP_TOP_TWO" else -1 :]
        elif name == "COPY":
            stack.append(stack[-value])
        elif name == "SWAP":
            stack[-1], stack[-value] = stack[-value], stack[-1]
        elif name.startswith("ROT_"):
            stack.insert(1 - _ROTATIONS.get(name, value), stack.pop())
        elif name == "STORE_ATTR":
            self._emit(f"{stack.pop()}.{value} = {stack.pop()}")
        elif name == "STORE_SUBSCR":
            self._emit("{1}[{2}] = {0}".format(*self._pop(3)))
        elif name == "UNPACK_SEQUENCE":
            whole, parts = stack.pop(), [next(self._names) for _ in range(value)]
            self._emit(f"{', '.join(parts)}, = {whole}")
            stack += parts[::-1]
        elif name != "RETURN_VALUE":
            return False
        if name.startswith("RETURN_"):
            self._emit(f"return {stack.pop()}")
            self._statements = None
        return True

    def _compute(self, instruction: dis.Instruction) -> bool:
        name, value = instruction.opname, instruction.argval
        kind, _, operator = name.partition("_")
        if name in ("LOAD_ATTR", "LOAD_METHOD"):
            self._push(f"{self._stack.pop()}.{value}")
        elif name == "BINARY_OP" or (
            kind in ("BINARY", "INPLACE") and operator in _SYMBOLS_IN_3_10
        ):
            symbol = _SYMBOLS_IN_3_10.get(operator, instruction.argrepr.removesuffix("="))
            self._push(
                ("{}[{}]" if symbol == "[]" else f"{{}} {symbol} {{}}").format(*self._pop(2))
            )
        elif name in ("COMPARE_OP", "IS_OP", "CONTAINS_OP"):
            words = {"IS": ("is", "is not"), "CONTAINS": ("in", "not in")}
            self._push(f" {words[kind][value] if kind in words else value} ".join(self._pop(2)))
        elif prefix := _UNARY.get(instruction.argrepr if kind == "CALL" else name):
            self._push(prefix + self._stack.pop())
        elif name == "BUILD_TUPLE":
            self._push("".join(f"{item}, " for item in self._pop(value)))
        elif name == "KW_NAMES":
            self._keywords = self._code.co_consts[instruction.arg or 0]
        elif name in ("CALL", "CALL_KW", "CALL_METHOD", "CALL_FUNCTION", "CALL_FUNCTION_KW"):
            self._call(value, self._tuples[self._stack.pop()] if "KW" in name else self._keywords)
        elif name == "GET_ITER":
            self._iterate(self._stack.pop())
        else:
            return False
        return True

    def _call(self, count: int, keywords: tuple[str, ...]) -> None:
        callee, *arguments = self._pop(count + 1)
        labels = [""] * (count - len(keywords)) + [f"{keyword}=" for keyword in keywords]
        self._keywords = ()
        if callee in self._ranges:
            self._stack.append(next(self._names))
            self._ranges[self._stack[-1]] = arguments
        else:
            self._push(f"{callee}({', '.join(map(str.__add__, labels, arguments))})")

    def _iterate(self, items: str) -> None:
        """Over a range, or else over a tuple."""
        counter = next(self._names)
        is_range = items in self._ranges
        limits = self._ranges.get(items) or [f"len({items})"]
        start, stop, step = (*["0"] * (len(limits) == 1), *limits, "1")[:3]
        self._emit(f"{counter} = {start}; {counter}_step = {step}")
        test = f"{counter} < {stop} if {counter}_step > 0 else {counter} > {stop}"
        self._iterators[counter] = test, counter if is_range else f"{items}[{counter}]"
        self._stack.append(counter)

    def _push_constant(self, value: object) -> None:
        name = next(self._names)
        assert self._statements is not None
        target = ast.Name(name, ast.Store())
        self._statements.append(ast.Assign([target], _constant(value), lineno=self._line))
        self._stack.append(name)
        if isinstance(value, tuple):
            self._tuples[name] = value

    def _push(self, text: str) -> None:
        self._stack.append(next(self._names))
        self._emit(f"{self._stack[-1]} = {text}")
        if text.rpartition(".")[2] in ("range", "span"):
            self._ranges[self._stack[-1]] = None

    def _pop(self, count: int) -> list[str]:
        return [self._stack.pop() for _ in range(count)][::-1]

    def _emit(self, text: str) -> None:
        assert self._statements is not None
        self._statements += self.parse(text)

    def _expression(self, text: str) -> ast.expr:
        return ast.parse(text, mode="eval").body

    def _guarded(self, offset: int) -> ast.stmt:
        """A block is left out if branches on constants have cut every way to it."""
        head = f"if is_assigned('_leads_to_{offset}') and {_LABEL} == {offset}"
        statement = self._compound(head, self.blocks[offset])
        match statement:
            case ast.If(ast.BoolOp(_, [ast.Call() as call, _])):
                call.func = _constant(is_assigned)  # the function's own globals lack it
        return statement

    def _compound(self, head: str, body: list[ast.stmt]) -> ast.stmt:
        (statement,) = self.parse(f"{head}: pass")
        assert isinstance(statement, ast.If | ast.While)
        statement.body = body
        return statement
