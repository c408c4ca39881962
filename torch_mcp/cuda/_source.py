"""A tape as CUDA C, with one thread for each instance."""

from collections.abc import Iterator, Sequence

from ..compiler._model import compile_problem
from ..compiler._routine import Buffer
from ..compiler._tape import Op, Tape
from ..problems._base import Problem
from ._expressions import expression, literal, routine_source

_HEADER = """\
// Element i of instance k is at [i * batch + k] of an output, and [i * step + k * lane] of an
// input. A warp's accesses are coalesced where lane is 1, or 0 for an input that all share.
#ifdef __CUDACC__
#define DEVICE static __device__ __forceinline__
#define ROUTINE static __device__ __noinline__
#define TABLE static __device__ const
#else
#include <math.h>
#define DEVICE static inline
#define ROUTINE static inline
#define TABLE static const
#endif
"""


def kernel_source(problem: Problem) -> str:
    """The CUDA C that evaluates the problem's F and Jacobian. It needs no GPU or GPU package.

    It defines the kernels `evaluate_f` and `evaluate_jacobian`. Each takes the batch size, then
    for z and each flattened parameter a pointer with its element and instance strides, then the
    output. A host compiler builds the same text as functions that loop over the batch. F is
    as written, with no corner lifted.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an MCP, Game, QP or LCP, got {type(problem).__name__}.")
    model = compile_problem(problem, {}, lifts=False)
    if model.tape is None or model.pattern is None:
        raise ValueError(f"problem has no tape to generate code from: {model.obstacle}.")
    tables = "".join(
        f"// jacobian {name}: {' '.join(map(str, indices))}\n"
        for name, indices in zip(("rows", "columns"), model.pattern, strict=True)
    )
    return tables + translate(model.tape, {"evaluate_f": ["f"], "evaluate_jacobian": ["jacobian"]})


def translate(tape: Tape, kernels: dict[str, Sequence[str]]) -> str:
    """A kernel of each name, which writes the outputs listed for it."""
    parts = [_HEADER]
    if tape.maps:
        parts.append(f"TABLE double pool[] = {{{', '.join(map(repr, tape.pool.tolist()))}}};\n")
    parts += [routine_source(f"routine{j}", m.routine) for j, m in enumerate(tape.maps)]
    return "\n".join(parts + [_kernel(tape, name, outputs) for name, outputs in kernels.items()])


def _kernel(tape: Tape, name: str, outputs: Sequence[str]) -> str:
    parameters = ["long long batch"]
    for j in range(len(tape.input_sizes)):
        parameters += [
            f"const double* __restrict__ in{j}",
            f"long long step{j}",
            f"long long lane{j}",
        ]
    parameters += [f"double* __restrict__ out{j}" for j in range(len(outputs))]
    declared = ", ".join(parameters)
    passed = ", ".join(parameter.split()[-1] for parameter in parameters)
    body = "\n".join(f"  {line}" for line in _statements(tape, outputs))
    return f"""\
DEVICE void {name}_instance(long long k, {declared}) {{
{body}
}}

#ifdef __CUDACC__
extern "C" __global__ void {name}({declared}) {{
  long long k = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (k < batch) {name}_instance(k, {passed});
}}
#else
extern "C" void {name}({declared}) {{
  for (long long k = 0; k < batch; ++k) {name}_instance(k, {passed});
}}
#endif
"""


def _statements(tape: Tape, outputs: Sequence[str]) -> Iterator[str]:
    """Single assignments, depth first from each output in turn, which keeps few values alive."""
    if tape.maps:
        stores = range(tape.first_store, len(tape.input_sizes))
        starts = "".join(f", in{j} + k * lane{j}" for j in stores)
        yield f"const double* stores[] = {{pool{starts}}};"
        yield f"const long long steps[] = {{1{''.join(f', step{j}' for j in stores)}}};"
    values = _Values(tape)
    written: set[int] = set()
    for j, name in enumerate(outputs):
        for i, slot in enumerate(tape.outputs[name].tolist()):
            stack = [values.holder[slot]]
            while stack:
                if missing := [value for value in values.needs[stack[-1]] if value not in written]:
                    stack += missing
                elif (value := stack.pop()) not in written:
                    written.add(value)
                    yield values.definitions[value]
            yield f"out{j}[{i} * batch + k] = v{values.holder[slot]};"


class _Values:
    """Each value's statement, and the values that it needs. Slots are reused, so each write to
    one is a new value.
    """

    def __init__(self, tape: Tape) -> None:
        self.definitions: list[str] = []
        self.needs: list[list[int]] = []
        self.holder: dict[int, int] = {}
        leaves = [
            f"in{j}[{i} * step{j} + k * lane{j}]"
            for j, size in enumerate(tape.input_sizes)
            for i in range(size)
        ]
        for slot, leaf in enumerate([*leaves, *map(literal, tape.constants.tolist())]):
            self._assign(slot, leaf, [])
        for op, start, stop in tape.runs.tolist():
            for result, a, b, c in tape.instructions[start:stop].tolist():
                if op == Op["map"]:
                    self._call(tape, a)
                elif op == Op["dot"]:
                    used = [self.holder[slot] for slot in (c, *tape.terms[a:b].ravel().tolist())]
                    products = [f"v{x} * v{y}" for x, y in zip(used[1::2], used[2::2], strict=True)]
                    self._assign(result, " + ".join([f"v{used[0]}", *products]), used)
                else:
                    used = [self.holder[slot] for slot in (a, b, c)]
                    self._assign(result, expression(Op(op).name, used), used)

    def _assign(self, slot: int, text: str, used: list[int]) -> None:
        self.holder[slot] = len(self.needs)
        self.definitions.append(f"const double v{len(self.needs)} = {text};")
        self.needs.append(used)

    def _call(self, tape: Tape, index: int) -> None:
        routine, reads, first, _ = tape.maps[index]
        size = routine.sizes[Buffer.OUTPUT]
        for place, slots in enumerate(reads.tolist()):
            call, used = len(self.needs), [self.holder[slot] for slot in slots]
            given = ", ".join(f"v{value}" for value in used) or "0"
            self.definitions.append(
                f"double v{call}[{size}]; {{ const double given[] = {{{given}}}; "
                f"routine{index}(given, v{call}, stores, steps); }}"
            )
            self.needs.append(used)
            for k in range(size):
                self._assign(first + size * place + k, f"v{call}[{k}]", [call])
