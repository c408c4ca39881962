"""A tape as CUDA C: its routines, and a loop over the tables that say where they run."""

from collections.abc import Iterable, Iterator

import numpy as np

from ...compiler._model import compile_problem
from ...compiler.ir._kernels import GaussJordan, Jacobi
from ...compiler.ir._operations import ELEMENTARY, EXPRESSIONS, Op, operand_count
from ...compiler.tapes._routine import Buffer
from ...compiler.tapes._tape import Tape
from ...problems._base import Problem
from ._expressions import ELIMINATION, ROTATION, call_source, expression, routine_source
from ._tables import (
    ARRAYS,
    COPY,
    FIRST_INPUT,
    FIRST_ROUTINE,
    MAX_ELEMENTS,
    NOWHERE,
    POOL,
    tabulate,
)

# A block of `run`: a warp of instances, times the workers that share out each level.
BLOCK = 32, 8
_MAX_INPUTS = 100  # three arguments each, within CUDA's 4 kB

_HEADER = f"""\
// Element i of instance k is at [i * batch + k] of an output, and [i * step + k * lane] of an
// input. A warp's accesses are coalesced where lane is 1, or 0 for an input that all share.
#ifdef __CUDACC__
#define DEVICE static __device__ __forceinline__
#define ROUTINE static __device__ __noinline__
#define TABLE static __device__ const
#define ROLLED _Pragma("unroll 1")
#else
#include <math.h>
#define DEVICE static inline
#define ROUTINE static inline
#define TABLE static const
#define ROLLED
#define __syncthreads()
#endif
#define AT(address) ((double*)arrays[(address) % {ARRAYS}])[ \\
    (address) / {ARRAYS} * steps[(address) % {ARRAYS}]]
"""


def kernel_source(problem: Problem) -> str:
    """The CUDA C that evaluates the problem's F and Jacobian. It needs no GPU or GPU package.

    It defines the kernels `evaluate_f` and `evaluate_jacobian`, with one thread for each instance.
    Each takes the batch size, then for z and each flattened parameter a pointer with its element
    and instance strides, then the output. A host compiler builds the same text as functions that
    loop over the batch. F is as written, with no corner lifted.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an MCP, Game, QP or LCP, got {type(problem).__name__}.")
    model = compile_problem(problem, {}, lifts=False).compiled
    if model.tape is None or model.pattern is None:
        raise ValueError(f"problem has no tape to generate code from: {model.obstacle}.")
    if reason := obstacle(tape := model.tape):
        raise ValueError(f"problem is too large for a kernel: {reason}.")
    pattern = "".join(
        f"// jacobian {name}: {' '.join(map(str, indices))}\n"
        for name, indices in zip(("rows", "columns"), model.pattern, strict=True)
    )
    numbers = _numbers("numbers", tape.constants), _numbers("pool", tape.pool)
    kernels = (_standalone(tape, output) for output in ("f", "jacobian"))
    return "\n".join([pattern + _interpreter(tape), *numbers, *kernels])


def obstacle(tape: Tape) -> str:
    """What keeps a kernel from addressing this tape's values, or nothing."""
    if len(tape.input_sizes) > _MAX_INPUTS:
        return f"it reads {len(tape.input_sizes)} tensors, and a kernel takes {_MAX_INPUTS}"
    read = sum(m.reads.size for m in tape.maps) + sum(map(len, tape.outputs.values()))
    size = tape.slot_count + len(tape.instructions) + len(tape.terms) + read
    return f"it has {size:,} values, and the limit is {MAX_ELEMENTS:,}" * (size > MAX_ELEMENTS)


def launched_source(tape: Tape) -> str:
    """The kernel `run`, for blocks of `BLOCK`. It takes its tables, and memory for its slots."""
    declared = (
        f"{_inputs(tape)}, double* out, double* slots, "
        "const int* words, const double* numbers, const double* pool"
    )
    call = "slots + k, batch", "words"
    return f"""\
{_interpreter(tape)}
#ifdef __CUDACC__
extern "C" __global__ void __launch_bounds__({BLOCK[0] * BLOCK[1]}) run({declared}) {{
  const long long k = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  {_call(tape, *call, "k < batch", "threadIdx.y, blockDim.y")}
}}
#else
extern "C" void run({declared}) {{
  for (long long k = 0; k < batch; ++k) {{
  {_call(tape, *call, "true", "0, 1")}
  }}
}}
#endif
"""


def _standalone(tape: Tape, output: str) -> str:
    """A kernel that holds its own tables, and keeps its slots in the thread's memory."""
    (words, slot_count), name = tabulate(tape, [output]), f"evaluate_{output}"
    declared = f"{_inputs(tape)}, double* out"
    passed = ", ".join(parameter.split()[-1] for parameter in declared.split(", "))
    return f"""\
TABLE int {output}_words[] = {{{", ".join(map(str, words.tolist()))}}};
DEVICE void {name}_instance(long long k, {declared}) {{
  double slots[{max(slot_count, 1)}];
  const double *numbers = numbers_table.values, *pool = pool_table.values;
  {_call(tape, "slots, 1", f"{output}_words", "true", "0, 1")}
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


def _numbers(name: str, values: np.ndarray) -> str:
    """By their bits, since a table can hold infinity or NaN in no other way."""
    bits = [hex(word) for word in values.view(np.uint64).tolist()] or ["0"]
    members = f"unsigned long long bits[{len(bits)}]; double values[{len(bits)}];"
    return f"TABLE union {{ {members} }} {name}_table = {{{{{', '.join(bits)}}}}};"


def _inputs(tape: Tape) -> str:
    count = len(tape.input_sizes)
    each = (f"const double* in{j}, long long step{j}, long long lane{j}" for j in range(count))
    return ", ".join(["long long batch", *each])


def _call(tape: Tape, slots: str, words: str, is_live: str, workers: str) -> str:
    """Sets up instance k's arrays, and runs the tables. `slots` is a pointer and its step."""
    (start, step), inputs = slots.split(", "), range(len(tape.input_sizes))
    arrays = [start, "out + k", "numbers", "pool", *(f"in{j} + k * lane{j}" for j in inputs)]
    steps = [step, "batch", "1", "1", *(f"step{j}" for j in inputs)]
    return (
        f"const double* const arrays[] = {{{', '.join(arrays)}}};\n"
        f"  const long long steps[] = {{{', '.join(steps)}}};\n"
        f"  interpret({words}, arrays, steps, {is_live}, {workers});"
    )


def _interpreter(tape: Tape) -> str:
    names = {Op(op).name for op in tape.runs[:, 0].tolist()}
    mapped = {s[0] for m in tape.maps for block in m.routine.blocks for s in block.statements}
    calls = "".join(map(call_source, sorted((names | mapped) & ELEMENTARY.keys())))
    kernels = {type(loop.kernel) for m in tape.maps for loop in m.routine.loops}
    calls += ELIMINATION * (GaussJordan in kernels) + ROTATION * (Jacobi in kernels)
    routines = "".join(routine_source(f"routine{j}", m.routine) for j, m in enumerate(tape.maps))
    cases = "\n".join(f"    {line}" for line in _cases(tape, sorted(names - {"map"})))
    return f"""\
{_HEADER}
{calls}
{routines}
ROUTINE void perform(const int* operation, const double* const* arrays, const long long* steps) {{
  const int count = operation[1], *operands = operation + 2, *results = operands + count;
  switch (operation[0]) {{
{cases}
  }}
}}

// Each worker of an instance takes a share of each level, and then waits for the others.
DEVICE void interpret(
    const int* words, const double* const* arrays, const long long* steps,
    bool is_live, int worker, int workers) {{
  const int levels = words[0], *edges = words + 1, *starts = edges + levels + 1;
  for (int level = 0; level < levels; ++level) {{
    for (int i = edges[level] + worker; is_live && i < edges[level + 1]; i += workers)
      perform(words + starts[i], arrays, steps);
    if (workers > 1) {{ __syncthreads(); }}
  }}
}}
"""


def _cases(tape: Tape, names: Iterable[str]) -> Iterator[str]:
    yield f"case {COPY}: AT(results[0]) = AT(operands[0]); break;"
    for name in names:
        operands = "abc"[: operand_count(EXPRESSIONS[name])]
        yield f"case {int(Op[name])}: {{"
        yield from (f"  const double {x} = AT(operands[{i}]);" for i, x in enumerate(operands))
        if name == "dot":
            yield "  double sum = AT(operands[0]);"
            yield "  for (int i = 1; i < count; i += 2)"
            yield "    sum += AT(operands[i]) * AT(operands[i + 1]);"
        yield f"  AT(results[0]) = {'sum' if name == 'dot' else expression(name, operands)};"
        yield "} break;"
    stores = [POOL, *range(FIRST_INPUT + tape.first_store, FIRST_INPUT + len(tape.input_sizes))]
    starts, steps = (", ".join(f"{name}[{j}]" for j in stores) for name in ("arrays", "steps"))
    for j, (routine, *_) in enumerate(tape.maps):
        given, made = routine.sizes[Buffer.INPUT], routine.sizes[Buffer.OUTPUT]
        yield f"case {FIRST_ROUTINE + j}: {{"
        yield f"  double given[{max(given, 1)}], made[{made}];"
        yield "  for (int i = 0; i < count; ++i) given[i] = AT(operands[i]);"
        yield f"  const double* const stores[] = {{{starts}}};"
        yield f"  const long long store_steps[] = {{{steps}}};"
        yield f"  routine{j}(given, made, stores, store_steps);"
        yield "  ROLLED"
        yield f"  for (int i = 0; i < {made}; ++i)"
        yield f"    if (results[i] != {NOWHERE}) AT(results[i]) = made[i];"
        yield "} break;"
