"""The representation as C for a person to review, and for any compiler to build without a warning.

The memory is a struct, with a union wherever owners take turns. So each array has its name and its
length in the text, and a sanitizer checks every index against that length.
"""

import collections
import re
import urllib.parse
from collections.abc import Collection, Iterator, Sequence

from numpy.typing import NDArray

from . import _ir as ir
from ._c import SCALARS, block, constant_array, first_free, identifier, type_name
from ._c_lanes import LanePrinter
from ._layout import Variable, references
from ._memory import Array, Cell, Owner, Scalar, Table

_HEADER = """\
#define INLINED static inline
#ifdef __GNUC__ /* a compiler's time grows faster than a function's length */
#define OUTLINED static __attribute__((noinline))
#else
#define OUTLINED static
#endif
#define RECIPROCAL(x) (1.0 / (x))
#define INFINITE ((double)INFINITY)
#define UNDEFINED ((double)NAN)

"""


class StandalonePrinter(LanePrinter):
    """Its user includes the standard headers, and defines any `Query` but `lane_count`."""

    context = (("Memory*", "memory"),)
    rolled = ""

    def __init__(
        self, entries: Sequence[ir.Function], variables: Sequence[Variable], taken: Collection[str]
    ) -> None:
        """Its user's own code needs these `variables`, and defines the names that are `taken`."""
        self._variables = variables
        super().__init__(entries, taken=taken)
        self._has_memory: dict[ir.Function, bool] = {}
        for function in self.functions:
            is_inherited = any(map(self._has_memory.__getitem__, function.callees))
            self._has_memory[function] = is_inherited or bool(references([function]))

    def place_variables(self) -> None:
        self._members: dict[Owner, dict[Variable, str]] = collections.defaultdict(dict)
        for x in dict.fromkeys([*self._variables, *references(self.functions)]):
            own = self._members[x.owner]
            own[x] = first_free(self.harmless(x.name), {*own.values(), "turn"})
            self.memory.add(x, _length(x))
        self._macros: dict[Owner, str] = {}
        self._definitions: list[str] = []
        *lines, _ = block("typedef struct", list(self._struct((), "memory->")))
        self.header = "\n".join([_HEADER, *lines, "} Memory;\n", *self._definitions, "\n"])

    def _struct(self, owner: Owner, path: str) -> Iterator[str]:
        for x, name in self._members[owner].items():
            is_cell = isinstance(x, Cell)
            kind = SCALARS[x.type if isinstance(x, Cell) else x.element]
            yield f"{kind} {name};" if is_cell else f"{kind} {name}[{_length(x)}];"
        depth = len(owner)
        inner = dict.fromkeys(x[: depth + 1] for x in self._members if x[:depth] == owner != x)
        labels: list[str] = []
        lines: list[str] = []
        for child in inner:
            labels.append(first_free(self.harmless(_label(child[-1])), labels))
            own_path = f"{path}turn.{labels[-1]}"
            macro = f"{self._macros.get(owner, '')}_{labels[-1]}".lstrip("_").upper()
            self._macros[child] = first_free(macro, self._macros.values())
            self._definitions.append(f"#define {self._macros[child]} ({own_path})")
            *members, _ = block("struct", list(self._struct(child, f"{own_path}.")))
            lines += *members, f"}} {labels[-1]};"
        yield from [*block("union", lines)[:-1], "} turn;"] if lines else ()

    def array(self, array: Array) -> str:
        return self.member(array)

    def cell(self, cell: Cell) -> str:
        return self.member(cell)

    def member(self, x: Variable) -> str:
        return (f"{self._macros[x.owner]}." if x.owner else "memory->") + self._members[x.owner][x]

    def plain_name(self, thing: ir.Function | Table) -> str:
        """A method's begins with that of its class."""
        owner = re.search(r"\b(_?[A-Z]\w*)\.\w+$", getattr(thing, "origin", ""))
        return f"{_label(owner[1])}_{thing.name}" if owner else thing.name

    def is_inlined(self, function: ir.Function) -> bool:
        """That leaves it to the compiler."""
        has_loop = any(isinstance(x, ir.For | ir.While) for x in function.nodes)
        return function.hint == "inlined" or not (has_loop or function.is_long)

    def context_of(self, function: ir.Function) -> tuple[tuple[str, str], ...]:
        return self.context if self._has_memory[function] else ()

    def function(self, function: ir.Function) -> str:
        origin = function.origin and f"/* {as_comment(function.origin)} */\n"
        return origin + super().function(function)

    def part(self, x: ir.Expression) -> str:
        is_member = isinstance(x, ir.Address) and isinstance(x.array, Array)
        return self.whole(x) if is_member else super().part(x)

    def operation(self, x: ir.Operation) -> str:
        """An address is a word of 64 bits, whatever the size of a pointer."""
        kinds = x.type, x.operands[0].type
        if x.name == "convert" and sum(isinstance(kind, ir.Pointer) for kind in kinds) == 1:
            return f"({type_name(x.type)})(uintptr_t){self.part(x.operands[0])}"
        return super().operation(x)

    def stored_values(self, table: Table) -> NDArray:
        """A CPU takes longer to convert a narrow number than to read a double."""
        return table.values if table.element == Scalar.FLOAT else super().stored_values(table)

    def table_definition(self, name: str, values: NDArray) -> tuple[str, str]:
        return name, constant_array("static const", name, values)


def as_comment(text: str) -> str:
    """It can neither end a comment nor continue a line."""
    return urllib.parse.quote(text, safe=" []()<>'", errors="backslashreplace")


def _length(x: Variable) -> int:
    """C has no empty array."""
    return max(x.length, 1) if isinstance(x, Array) else 1


def _label(owner: object) -> str:
    """An owner may say what to call it."""
    kind = owner if isinstance(owner, type) else type(owner)
    name = owner if isinstance(owner, str) else getattr(owner, "label", kind.__name__)
    return identifier(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))
