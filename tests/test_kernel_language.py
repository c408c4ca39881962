"""The kernel compiler alone. Python, running the same functions, is the judge."""

import ctypes
import functools
import importlib.util
import math
import random
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
import torch

from torch_mcp.backends.block._binding import front_end
from torch_mcp.backends.cuda import _launch
from torch_mcp.backends.native._code import link
from torch_mcp.backends.native._compile import compile_kernel
from torch_mcp.backends.native._llvm import Effort
from torch_mcp.backends.native._pointers import floats_at
from torch_mcp.backends.native._records import TabledRecords, Weights
from torch_mcp.backends.native._target import TARGET, WIDTH
from torch_mcp.backends.native._workspace import NativeWorkspace
from torch_mcp.kernels import _ir as ir
from torch_mcp.kernels import _source
from torch_mcp.kernels._c import CPrinter
from torch_mcp.kernels._cuda import print_kernel
from torch_mcp.kernels._frame import Mode
from torch_mcp.kernels._front_end import FrontEnd
from torch_mcp.kernels._language import Untranslatable, alone, scheduled
from torch_mcp.kernels._layout import Arena, narrowest
from torch_mcp.kernels._llvm import ENTRY, print_llvm
from torch_mcp.kernels._memory import Array, Cell, LevelSchedule, Scalar, Table
from torch_mcp.kernels._values import Aggregate
from torch_mcp.solver._arithmetic import add_at, largest, span, total
from torch_mcp.solver._records import Number, Record

from .fake_cupy import compile_with

FLOAT, WORD = ir.Variable("", Scalar.FLOAT), ir.Variable("", Scalar.WORD)


class Box:
    """With an array and a cell for the compiler, or with a list and a number for Python."""

    def __init__(self, is_compiled):
        self.items = Array("items", 4) if is_compiled else [0.0] * 4
        self.count = Cell("count", Scalar.FLOAT) if is_compiled else 0.0
        self.table = np.array([3.0, -0.0, 0.5, math.inf])

    def bump(self):
        self.count += 1.0
        return self.count


class Pair(NamedTuple):
    low: float
    high: float = 2.0

    def width(self):
        return self.high - self.low


def swaps(box, x, y):
    pair = x, y
    for _ in range(3):
        x, y = y, x + y
        pair = pair[1], pair[0] - 1
    box.items[0], box.items[1] = x, y
    box.items[0], box.items[1] = box.items[1], box.items[0]
    box.items[2] = kept = box.items[0] + 1
    return kept * pair[0] - box.items[1] * pair[1] + box.items[2]


def order_of_effects(box, x, y):
    box.count = x
    first = box.count * 10 + box.bump() - box.count * box.bump()
    second = (x > 0 and box.bump() > y) or box.bump() < 2
    third = box.bump() if y > x else -1
    while box.bump() < 6:
        first += box.count
    return first + 100 * second + 1000 * third + box.count


def widening(box, x, y):
    value = count = 0
    flag = False
    for k in range(5, -1, -2):
        count += value > y
        flag = flag + (k % 3 == 0)
        value = value + k / 2 + x
        if value > 9:
            break
    return value + count + flag + 7 // 2 + int(-2.5 * x) + max(x, y, 0) + min(count, 1) ** 2


def tuples(box, x, y):
    found = Pair(x).width() + Pair(high=y, low=1).width()
    for k, (weight, pair) in enumerate(((0.5, Pair(x, y)), (y, Pair(-1.0)))):
        scale = 2
        found += k * scale + weight * pair.width()
    chosen = (x, y, 5.0)[int(abs(x) > 1) + int(abs(y) > 1)]
    return found + chosen + (x in (1.0, y)) + (-1 < x <= y) + (x or 4.0) + (y and 3.0)


def names_that_c_has(box, double, y):
    exp, tm_bump, Value, größe, memory, _1 = double, y, 2.0, double * y, 1.0 - y, 0.5
    value = math.exp(exp) + tm_bump + Value - größe * memory + _1
    return value - -double + box.table[int(y > 0)] + min(box.table[2 + int(y > 1)], 9.0)


def loops(box, x, y):
    found, step, k = 0.0, 2 - 5 * (x > y), 0
    for i in range(int(x), int(4 * y), step):
        for weight, shift in (0.5, 1), (2.0, x):
            found += weight * i + shift
    while k < 9:
        k += 1
        if k == 2 or k > 3 + x > 4:
            continue
        while found > 3:
            found -= 2 + abs(y)
        found += Pair(high=k, low=y).width()
    return found


def integers(box, x, y):
    a, b = int(4 * x), int(4 * y) or 3
    last = -1
    for last in range(a):  # noqa: B007
        pass
    return a // b + 10 * (a % b) + 100 * (a // 4) + 1000 * (a % 4) + last / 8 + 2**20 * 2**20 * a


def tuple_variables(box, x, y):
    found = w = 0.0
    for w in 1.0, 2.0:
        if x > 1:
            w = w * 10
        for _ in range(2):
            w += y
        found += w
    if x > y:
        for w in 7.0, 8.0:
            found += w
    return found + w


def plain(x, factor=1.0):
    return x * factor


@functools.wraps(plain)
def wrapping(x, factor=10.0):
    return plain(x, factor)


class Decorated(NamedTuple):
    value: float

    @staticmethod
    def doubled(x):
        return 2 * x

    @property
    def negated(self):
        return -self.value


def calls(box, x, y):
    rounded = math.floor(x) + 10 * math.ceil(y) + 100 * math.isnan(x) + math.isfinite(y)
    return wrapping(x) + Decorated(x).doubled(y) + Decorated(y).negated + rounded + 2**3 % 5


TABLE = np.array([1.0, 2.0, 4.0, 8.0])


def from_the_end(box, x, y):
    return (1.0, 2.0, 4.0)[int(x)] + 10 * TABLE[int(y)] + 100 * TABLE[-1]


class Boxed(Record):
    """A `Box` at an address."""

    is_mutable = True
    items: Weights
    count: Number
    bump = Box.bump


@pytest.fixture(params=["text", "bytecode"])
def in_llvm(request, monkeypatch):
    if request.param == "bytecode":
        monkeypatch.setattr(_source, "_from_text", lambda *_: None)

    def build(function, has_fma=False):
        front = FrontEnd(records=TabledRecords(1))
        entry = front.translate(function, Aggregate(Boxed, (WORD,)), FLOAT, FLOAT, mode=Mode.SERIAL)
        text = print_llvm(entry, WIDTH, has_fma)
        code = link(text, lambda: text, Effort.LEAN)
        kind = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_double, ctypes.c_double)

        def call(x, y):
            items = np.zeros(4)
            box = np.array([items.ctypes.data, 0])
            return kind(code.address_of(ENTRY))(box.ctypes.data, x, y)

        return call

    build.reads_text = request.param == "text"
    return build


def in_c(functions, folder):
    entries = [
        front_end().translate(f, Box(True), FLOAT, FLOAT, mode=Mode.SERIAL) for f in functions
    ]
    printer = CPrinter(entries)
    source = printer.source() + "".join(
        f"double f{k}(double x, double y) {{ double memory[{printer.memory.size + 1}] = {{0}}; "
        f"return {printer.name(entry)}(memory, x, y); }}\n"
        for k, entry in enumerate(entries)
    )
    flags = "-std=c99", "-pedantic-errors", "-shared", "-fPIC", "-ffp-contract=off"
    library = ctypes.CDLL(str(compile_with("gcc", source, folder / "kernel.c", *flags)))
    kind = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_double)
    return [kind((f"f{k}", library)) for k in range(len(entries))]


POINTS = [(x, y) for x in (-1.5, 0.0, 1.0, 2.25) for y in (-2.0, 0.0, 1.0, 2.25)]


def check(functions, compiled):
    for function, own in zip(functions, compiled, strict=True):
        for point in POINTS:
            assert own(*point) == function(Box(False), *point), (function.__name__, point)


def test_c_computes_what_python_does(tmp_path):
    functions = (
        swaps,
        order_of_effects,
        widening,
        tuples,
        names_that_c_has,
        loops,
        tuple_variables,
        calls,
    )
    check(functions, in_c(functions, tmp_path))


def test_llvm_computes_what_python_does(in_llvm):
    functions = (
        swaps,
        order_of_effects,
        widening,
        loops,
        integers,
        tuple_variables,
        calls,
        from_the_end,
    )
    check(functions, map(in_llvm, functions))


def test_a_product_is_fused_with_the_sum_in_its_own_expression(in_llvm):
    def together(box, x, y):
        return x * x - y

    def apart(box, x, y):
        product = x * x
        return product - y

    point = 1 + 2**-30, 1 + 2**-29
    assert in_llvm(apart, has_fma=True)(*point) == in_llvm(together)(*point) == 0
    assert in_llvm(together, has_fma=TARGET.has_fma)(*point) == (
        2**-60 if TARGET.has_fma and in_llvm.reads_text else 0
    )


def test_what_would_run_too_often_is_refused():
    def twice(box, x, y):
        box.items[int(box.bump())] += x

    def needlessly(box, x, y):
        return x < y < box.bump()

    for function in twice, needlessly:
        with pytest.raises(Untranslatable, match="calls a function that changes memory"):
            front_end().translate(function, Box(True), FLOAT, FLOAT, mode=Mode.SERIAL)


def test_a_branch_on_lanes_is_refused_with_its_line():
    def branching(ws):
        if ws.error > 0.0:
            ws.evaluate()

    with pytest.raises(Untranslatable, match=r"language.py, line \d+: .*choose with where"):
        compile_kernel(branching, (NativeWorkspace,), lane_count=WIDTH)


def module_of(text, folder):
    path = folder / "written.py"
    path.write_text(text)
    spec = importlib.util.spec_from_file_location("written", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def random_function(name, draw):
    def term(depth):
        if not depth:
            return draw.choice(
                ["x", "y", "z", "2", "0.5", "True", "box.count", "box.items[1]", "box.bump()"]
            )
        a, b, c = (term(depth - 1) for _ in range(3))
        forms = f"{a} + {b}", f"{a} - {b}", f"{a} * 0.5", f"-{a}", f"{a} < {b}", f"{a} and {b}"
        forms += f"{a} or {b}", f"not {a}", f"{a} if {b} else {c}", f"min({a}, {b})", f"abs({a})"
        return f"({draw.choice(forms)})"

    def lines(depth):
        targets = draw.sample(["x", "y", "z", "box.count", "box.items[1]"], 2)
        kind = draw.randrange(5 if depth else 3)
        if kind < 3:
            forms = "{0} = {1} = {2}", "{0}, {1} = {2}, {3}", "{0} += {2}"
            return [forms[kind].format(*targets, term(2), term(2))]
        head = f"if {term(2)}:" if kind == 3 else f"for k{depth} in range(3):"
        last = f"if {term(1)}: " + (
            draw.choice(["break", "continue"]) if kind == 4 else f"return {term(1)}"
        )
        return [head, *(f"    {x}" for x in [*lines(depth - 1), *lines(depth - 1), last])]

    body = [
        "z = 1",
        *(x for _ in range(4) for x in lines(2)),
        "return x + 3 * y + 7 * z + box.count",
    ]
    return "\n    ".join([f"def {name}(box, x, y):", *body]) + "\n"


@pytest.fixture
def programs(tmp_path):
    draw, names = random.Random(0), [f"program{k}" for k in range(60)]
    module = module_of("".join(random_function(name, draw) for name in names), tmp_path)
    return [getattr(module, name) for name in names]


def test_random_programs_in_c(programs, tmp_path):
    check(programs, in_c(programs, tmp_path))


def test_random_programs_in_llvm(programs, in_llvm):
    check(programs, map(in_llvm, programs))


_OUTSIDE = {
    "x = [1.0]": "is not in the kernel language",
    "raise ValueError": "is not in the kernel language",
    "print(1)": "print cannot be called",
    "x = missing": "missing is not defined",
    "x = abs(1.0, 2.0)": "abs has the wrong arguments",
    "x = math.log(8.0, 2.0)": "log has the wrong arguments",
    "x = math.atan2(x)": "atan2 has the wrong arguments",
    "x = np.sqrt(x)": "NumPy's sqrt cannot be called",
    "kernel(ws)": "calls itself",
    "ws.n = 2": "ws.n cannot be assigned",
    "x = ws.nothing": "has no attribute nothing",
    "x = ws.v[0]": "reading a vector must be inside a loop over span",
    "ws.v[0] = 1.0": "writing a vector must be inside a loop over span",
    "x = ws.v + 1": "a whole vector is used as a number",
    "x = 1.0; x = ws": "values of different kinds",
    "a, b = 1, 2, 3": "3 values are unpacked into 2",
    "for i in span(9): ws.cell = 1.0": "cell belongs to the whole instance",
    "for i in span(9): ws.v[i] = x = x + 1": "x carries a value out of one row",
    "for i in span(9): x = total(x, 1.0); ws.v[i] = x": "x carries a value out of one row",
    "for i in span(9): ws.v[0.5 * i] = 1.0": "an index is a float",
    "for i in span(9): ws.rows[i] = 1": "ws.rows is constant",
    "for i in span(9): add_at(ws.v, 8 - i, 1.0)": "the row of add_at must be",
    "for i in span(9): break": "cannot leave a loop that threads share",
    "for i in range(0, 9, 0): pass": "step of a range must not be zero",
}


@pytest.mark.parametrize("line", _OUTSIDE)
def test_what_the_language_lacks_is_refused_with_its_line(line, tmp_path):
    head = (
        "from torch_mcp.solver._arithmetic import add_at, span, total; import math, numpy as np\n"
    )
    module = module_of(f"{head}def kernel(ws):\n    x = 0.0\n    {line}\n", tmp_path)
    cell = Cell("cell", Scalar.FLOAT, is_replicated=True)
    ws = SimpleNamespace(n=9, v=Array("v", 9), rows=np.arange(9), cell=cell)
    with pytest.raises(Untranslatable, match=rf"written.py, line 4: .*{_OUTSIDE[line]}"):
        front_end().translate(module.kernel, ws, mode=Mode.TEAM)


class Team:
    """A sum into repeated rows, a recurrence by levels, and two reductions."""

    def __init__(self, n):
        draw = np.random.default_rng(0)
        self.n, self.rows = n, draw.integers(0, n, 3 * n) // 7
        self.v, self.sum = Array("v", n), Cell("sum", Scalar.FLOAT, is_replicated=True)
        targets = np.sort(draw.integers(8, n, 5 * n))
        fields = np.stack([targets, draw.integers(0, 1 << 20, 5 * n) % (targets // 8 * 8)], 1)
        self.schedule = LevelSchedule("recurrence", fields, targets // 8, targets)

    def run(self, address):
        data = floats_at(address)
        for i in span(self.n):
            self.v[i] = data[i]
        for k in span(3 * self.n):
            add_at(self.v, self.rows[k], data[k])
        for target, source in scheduled(self.schedule):
            self.v[target] = 0.5 * self.v[target] + 0.1 * self.v[source]
        whole, most = 1.0, 0.0
        for i in span(self.n):
            data[i] = self.v[self.n - 1 - i]
            whole, most = total(whole, self.v[i]), largest(most, self.v[i])
        self.sum = whole
        self.sum += most
        with alone():
            data[self.n] = self.sum

    def expected(self, data):
        v = data[: self.n].copy()
        np.add.at(v, self.rows, data)
        for target, source in self.schedule.fields:
            v[target] = 0.5 * v[target] + 0.1 * v[source]
        return v[::-1], 1 + v.sum() + v.max()


def launch_team(team, threads, cupy, edit=lambda source: source):
    data = np.random.default_rng(1).normal(size=3 * team.n)
    entry = front_end().translate(team.run, WORD, mode=Mode.TEAM)
    kernel = _launch.Kernel(entry, threads, 64, cupy.memory.device)
    kernel._kernel._source = edit(kernel._kernel._source)
    found = torch.from_numpy(data).to(cupy.memory.device)
    kernel.launch(1, [found.data_ptr()])
    return data, found.cpu().numpy()


@pytest.mark.parametrize("n, threads", [(20, 32), (300, 128)])
@pytest.mark.parametrize("is_falling", [False, True])
def test_threads_add_in_the_order_of_one(n, threads, is_falling, cupy):
    cupy.is_falling, team = is_falling, Team(n)
    data, found = launch_team(team, threads, cupy)
    rows, summary = team.expected(data)
    assert np.array_equal(found[:n], rows)
    assert found[n] == pytest.approx(summary, rel=1e-13)


@pytest.mark.parametrize(
    "old, new, fault",
    [
        ("if (Words0.x & 2) __syncthreads();", "", "a race"),
        ("(value); __syncwarp();", "(value);", "a race"),
        ("x & 2) __sync", "x & 2 && THREAD < 32) __sync", "a race|skip a barrier"),
        ("(shared + ", "(shared + 999 + ", "outside the device's memory"),
    ],
)
def test_the_emulator_finds_a_fault(old, new, fault, cupy):
    with pytest.raises(AssertionError, match=fault):
        launch_team(Team(300), 128, cupy, lambda source: source.replace(old, new))


class Arrays:
    def __init__(self):
        self.a, self.b, self.c = (Array(name, 210) for name in "abc")

    def entry(self, i):
        return self.b[i] * self.c[i]

    def run(self):
        with alone():
            for two in range(210):
                self.a[two] = self.b[two]
            for three in range(210):
                self.a[three] = self.entry(three)
        for row in span(210):
            self.a[row] = 0.0


def test_loops_that_nvrtc_can_miscompile_are_not_unrolled():
    source = print_kernel(front_end().translate(Arrays().run, mode=Mode.TEAM), 32, 1, 1024).source
    assert "  for (two = " in source
    assert "ROLLED for (three = " in source and " ROLLED for (row = " in source


def test_memory_overlaps_only_between_owners_that_take_turns():
    owners = (), ("a",), ("a", "x"), ("a", "y"), ("b",), (), ("a",)
    arrays, arena = [Array("", 10 + k, owner) for k, owner in enumerate(owners)], Arena()
    for array in arrays:
        foreseen = arena.size_with(array.owner, array.length)
        arena.add(array, array.length)
        assert arena.size == foreseen
    assert arena.size == 10 + 15 + 11 + 16 + 13
    for a in arrays:
        for b in arrays:
            if a is not b and b.owner[: len(a.owner)] == a.owner:
                ends = (arena.offset(x) + x.length <= arena.offset(y) for x, y in ((a, b), (b, a)))
                assert any(ends)


@pytest.mark.parametrize(
    "values, size",
    [([0.0, 1.0], 1), ([-1.0, 300.0], 2), ([-0.0], 8), ([0.5], 8), ([math.nan], 8), ([-1, 255], 2)],
)
def test_a_table_is_narrowed_only_exactly(values, size):
    found = narrowest(Table("", np.array(values)))
    assert found.itemsize == size
    assert found.astype(float).tobytes() == np.array(values, float).tobytes()
