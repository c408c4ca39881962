"""The representation as a CUDA kernel, in which a block of threads shares each instance.

- A loop over a span is strided, and ends in a barrier. A reduction is a tree of shuffles in each
  warp and then a sum in a fixed order, so no result depends on timing.
- Each warp has its own copy of a replicated cell, so that assigning one needs no barrier.
- Arrays lie in shared memory for as long as it has room, and then in the block's global memory.
- Tables lie in one buffer, and so the text does not grow with them.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import _ir as ir
from ._c import STORED, CPrinter, block, pointer_into
from ._layout import Arena, fill, references
from ._memory import Array, Cell, LevelSchedule, Table
from ._rounds import MEETS, PASS, PRESENT, Rounds

WARP = 32
ENTRY = "kernel"
_ALIGNMENT = 128  # bytes in a cache line

_HEADER = """\
#define THREADS {threads}
#define INLINED static __device__ __forceinline__
#define OUTLINED static __device__ __noinline__
#define ROLLED _Pragma("unroll 1")
#define UNROLLED _Pragma("unroll")
#define INFINITE __longlong_as_double(0x7ff0000000000000LL)
#define THREAD ((int)threadIdx.x)
#define WARP (THREAD / 32)
#define ASSIGN(cell, value) {{ \\
  const auto Value = (value); __syncwarp(); if (THREAD % 32 == 0) (cell) = Value; __syncwarp(); }}
#define FETCH_AND_ADD(counter, amount) \\
  (long long)atomicAdd((unsigned long long*)(counter), (unsigned long long)(amount))
extern __shared__ double shared[];

#ifdef __CUDA_ARCH__
INLINED double Estimate(double x) {{
  asm("rcp.approx.ftz.f64 %0, %0;" : "+d"(x));
  return x;
}}
INLINED double* Held() {{ /* `shared`, which would otherwise be worked out again in each round */
  const unsigned address = __cvta_generic_to_shared(shared);
  return (double*)__cvta_shared_to_generic(__shfl_sync(0xffffffffu, address, 0));
}}
INLINED long long NANOSECONDS() {{
  long long now;
  asm volatile("mov.u64 %0, %%globaltimer;" : "=l"(now));
  return now;
}}
#endif
#define RECIPROCAL Reciprocal
INLINED double Reciprocal(double x) {{ /* two Newton steps from an estimate of 20 bits */
  double r = Estimate(x);
  r = fma(fma(-x, r, 1.0), r, r);
  return fma(fma(-x, r, 1.0), r, r);
}}

INLINED void Rotate(uint4& words) {{ words.x = words.y; words.y = words.z; words.z = words.w; }}

INLINED double Combine(bool is_total, double a, double b) {{
  return is_total ? a + b : b > a ? b : a;
}}
template <bool is_total> OUTLINED void Offer(double x, int place) {{
  for (int distance = 16; distance; distance /= 2)
    x = Combine(is_total, x, __shfl_xor_sync(0xffffffffu, x, distance));
  if (THREAD % 32 == 0) shared[place + WARP] = x;
}}
INLINED double Collect(bool is_total, int place) {{
  double x = shared[place];
  for (int warp = 1; warp < THREADS / 32; ++warp) x = Combine(is_total, x, shared[place + warp]);
  return x;
}}
"""


class CudaKernel(NamedTuple):
    """`ENTRY` takes the tables, `global_words` for each block, and the function's arguments."""

    source: str
    tables: NDArray[np.uint8]
    threads: int
    shared_bytes: int
    global_words: int


def hot_bytes(entry: ir.Function, threads: int) -> int:
    """The shared memory that its cells and hot arrays take."""
    functions = ir.reachable([entry])
    hot = [x for x in references(functions) if isinstance(x, Array) and x.is_hot]
    return 8 * fill(_with_cells(functions, threads)[0], hot).size


def print_kernel(entry: ir.Function, threads: int, blocks: int, shared_bytes: int) -> CudaKernel:
    """So many `blocks` are to fit one multiprocessor, each with at most `shared_bytes`."""
    printer = _CudaPrinter(entry, threads, shared_bytes // 8)
    functions = printer.source()
    parameters = map(printer.declaration, entry.parameters)
    declared = ", ".join(["const char* tables", "double* memory", *parameters])
    head = f'extern "C" __global__ void __launch_bounds__({threads}, {blocks}) {ENTRY}({declared})'
    lines = [
        f"memory += blockIdx.x * {printer.global_words}LL;",
        f"{printer.call(entry, entry.parameters)};",
    ]
    source = "\n".join([_HEADER.format(threads=threads), functions, *block(head, lines), ""])
    tables = np.frombuffer(printer.tables + bytes(_ALIGNMENT), np.uint8)
    return CudaKernel(source, tables, threads, 8 * printer.shared.size, printer.global_words)


@functools.lru_cache(64)
def rounds_of(schedule: LevelSchedule, threads: int) -> Rounds:
    return Rounds(schedule, threads)


def _with_cells(functions: list[ir.Function], threads: int) -> tuple[Arena, Array]:
    """Shared memory with what must lie there. The array holds the warps' parts of reductions."""
    nodes = (x for f in functions for x in f.nodes if isinstance(x, ir.Parallel | ir.Scheduled))
    most = max((len(loop.reductions) for loop in nodes), default=0)
    parts = Array("parts", most * threads // WARP)
    cells = [x for x in references(functions) if isinstance(x, Cell)]
    return fill(Arena(), [parts, *cells], threads // WARP), parts


class DevicePrinter(CPrinter):
    """For one thread of a GPU."""

    def may_unroll(self, loop: ir.For) -> bool:
        """In an unrolled loop with three accesses or more at fixed distances from each other, CUDA
        12.6 to 13.1 can give one of them a wrong address.
        """
        nodes = list(ir.walk(loop.body))
        callees = ir.reachable([x.function for x in nodes if isinstance(x, ir.Apply)])
        nodes += (x for callee in callees for x in callee.nodes)
        loads = sum(isinstance(x, ir.Load) and not isinstance(x.source, Table) for x in nodes)
        stores = sum(isinstance(x, ir.Store) for x in nodes)
        return super().may_unroll(loop) and loads + stores < 3


class _CudaPrinter(DevicePrinter):
    context = ("const char* __restrict__", "tables"), ("double*", "memory")

    def __init__(self, entry: ir.Function, threads: int, shared_words: int) -> None:
        self._threads = threads
        self._base = "shared"
        self._room = shared_words
        self.tables = bytearray()
        self._table_places: dict[tuple[str, bytes], int] = {}
        super().__init__([entry])

    @property
    def global_words(self) -> int:
        return -(-8 * self.memory.size // _ALIGNMENT) * _ALIGNMENT // 8

    def place_variables(self) -> None:
        """Hot arrays come first, and then those that the code names most for their size. A
        schedule names its arrays once in each round.
        """
        self.shared, self._parts = _with_cells(self.functions, self._threads)
        counts = references(self.functions)
        for loop in (x for f in self.functions for x in f.nodes if isinstance(x, ir.Scheduled)):
            named = (x for x in ir.walk(loop.body) if isinstance(x, Array))
            counts.update(dict.fromkeys(named, rounds_of(loop.schedule, self._threads).count))
        arrays = [x for x in counts if isinstance(x, Array)]
        for array in sorted(arrays, key=lambda x: (not x.is_hot, x.length / counts[x])):
            fits = self.shared.size_with(array.owner, array.length) <= self._room
            (self.shared if fits else self.memory).add(array, array.length)

    def array(self, array: Array) -> str:
        if array not in self.shared:
            return super().array(array)
        return pointer_into(self._base, self.shared.offset(array), array.element, array.name)

    def cell(self, cell: Cell) -> str:
        first = pointer_into("shared", self.shared.offset(cell), cell.type, cell.name)
        return f"({first})[{'WARP' if cell.is_replicated else 0}]"

    def write(self, cell: Cell, value: str) -> str:
        if cell.is_replicated:
            return f"ASSIGN({self.cell(cell)}, ({value}));"
        return super().write(cell, value)

    def table_entry(self, table: Table, values: NDArray, index: str) -> str:
        return f"__ldg({self._table(values)} + ({index}))"

    def _table(self, values: NDArray) -> str:
        key = values.dtype.name, values.tobytes()
        if key not in self._table_places:
            self._table_places[key] = len(self.tables)
            self.tables += key[1] + bytes(-values.nbytes % _ALIGNMENT)
        return f"(const {STORED[values.dtype.name]}*)(tables + {self._table_places[key]})"

    def collective(self, statement: ir.Parallel | ir.Scheduled | ir.Alone) -> Iterator[str]:
        if isinstance(statement, ir.Alone):
            yield "__syncthreads();"
            yield from block("if (THREAD == 0)", self.body(statement.body))
            yield "__syncthreads();"
            return
        first = self.shared.offset(self._parts)
        reductions = [
            (self.local(x.name), str(how == "total").lower(), first + k * self._threads // WARP)
            for k, (x, how) in enumerate(statement.reductions.items())
        ]
        yield from (
            f"if (THREAD) {x} = -0.0;" for x, is_total, _ in reductions if is_total == "true"
        )
        if isinstance(statement, ir.Parallel):
            yield from self._strided(statement)
        else:
            yield from self._rounds(statement)
        yield from (f"Offer<{is_total}>({x}, {place});" for x, is_total, place in reductions)
        yield from ["__syncthreads();"] * bool(reductions)
        yield from (f"{x} = Collect({is_total}, {place});" for x, is_total, place in reductions)
        yield from ["__syncthreads();"] * bool(reductions or isinstance(statement, ir.Parallel))

    def _strided(self, loop: ir.Parallel) -> Iterator[str]:
        i = self.local(loop.counter.name)
        head = f"ROLLED for ({i} = THREAD; {i} < {self.part(loop.count)}; {i} += THREADS)"
        yield from block(head, self.body(loop.body))

    def _rounds(self, loop: ir.Scheduled) -> Iterator[str]:
        """Each thread reads a pass's instructions while it performs those of the one before."""
        rounds = rounds_of(loop.schedule, self._threads)
        passes = -(-rounds.count // PASS)
        packed = rounds.packed(passes + 1)
        words = range(packed.shape[1])
        fetches = [f"Next{w} = __ldg(At + {w * self._threads});" for w in words]
        fields = [
            f"{self.local(x.name)} = (int)(Words{word}.x >> {shift} & {2**bits - 1});"
            for x, (word, shift, bits) in zip(loop.fields, rounds.fields, strict=True)
        ]
        self._base = "Shared"
        one = block(f"if (Words0.x & {PRESENT})", fields + self.body(loop.body))
        self._base = "shared"
        one.append(f"if (Words0.x & {MEETS}) __syncthreads();")
        one += [f"Rotate(Words{w});" for w in words]
        steps = [f"uint4 Words{w} = Next{w};" for w in words]
        steps += [f"At += {len(words) * self._threads};", *fetches]
        head = f"for (int Round = 0; Round < {min(PASS, rounds.count)}; ++Round)"
        steps += block(f"{'UNROLLED' if passes > 1 else 'ROLLED'} {head}", one)
        lines = [f"const uint4* At = (const uint4*){self._table(packed)} + THREAD;"]
        lines += ["double* const Shared = Held();"]
        lines += [f"uint4 {fetch}" for fetch in fetches]
        lines += block(f"ROLLED for (int Pass = 0; Pass < {passes}; ++Pass)", steps)
        yield from block("", lines)
