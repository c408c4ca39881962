"""A tape as CUDA C, with one thread for each instance."""

import math
import re
from collections.abc import Iterator, Sequence

from ..compiler._model import compile_problem
from ..compiler._tape import EXPRESSIONS, Op, Tape
from ..problems._base import Problem

_HEADER = """\
// Element i of instance k is at [i * batch + k] of an output, and [i * step + k * lane] of an
// input. A warp's accesses are coalesced where lane is 1, or 0 for an input that all share.
#ifdef __CUDACC__
#define DEVICE static __device__ __forceinline__
#else
#include <math.h>
#define DEVICE static inline
#endif
"""


def kernel_source(problem: Problem) -> str:
    """The CUDA C that evaluates the problem's F and Jacobian. It needs no GPU or GPU package.

    It defines the kernels `evaluate_f` and `evaluate_jacobian`. Each takes the batch size, then
    for z and each flattened parameter a pointer with its element and instance strides, then the
    output. A host compiler builds the same text as functions that loop over the batch.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an MCP, Game, QP or LCP, got {type(problem).__name__}.")
    model = compile_problem(problem, {})
    if model.tape is None or model.pattern is None:
        raise ValueError(f"problem has no tape to generate code from: {model.obstacle}.")
    tables = "".join(
        f"// jacobian {name}: {' '.join(map(str, indices))}\n"
        for name, indices in zip(("rows", "columns"), model.pattern, strict=True)
    )
    return tables + translate(model.tape, {"evaluate_f": ["f"], "evaluate_jacobian": ["jacobian"]})


def translate(tape: Tape, kernels: dict[str, Sequence[str]]) -> str:
    """A kernel of each name, which writes the outputs listed for it."""
    return "\n".join(
        [_HEADER, *(_kernel(tape, name, outputs) for name, outputs in kernels.items())]
    )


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
    definitions = [
        f"in{j}[{i} * step{j} + k * lane{j}]"
        for j, size in enumerate(tape.input_sizes)
        for i in range(size)
    ]
    definitions += map(_literal, tape.constants.tolist())
    needs: list[list[int]] = [[] for _ in definitions]
    holder = list(range(tape.slot_count))  # slots are reused, so each write is a new value
    for op, start, stop in tape.runs.tolist():
        for result, a, b, c in tape.instructions[start:stop].tolist():
            if op == Op["dot"]:
                used = [holder[slot] for slot in (c, *tape.terms[a:b].ravel().tolist())]
                products = [f"v{x} * v{y}" for x, y in zip(used[1::2], used[2::2], strict=True)]
                definitions.append(" + ".join([f"v{used[0]}", *products]))
            else:
                used = [holder[a], holder[b], holder[c]]
                template = re.sub(r"\b([abc])\b", r"v{\1}", EXPRESSIONS[Op(op).name])
                definitions.append(template.format(a=used[0], b=used[1], c=used[2]))
            needs.append(used)
            holder[result] = len(needs) - 1

    written: set[int] = set()
    for j, name in enumerate(outputs):
        for i, slot in enumerate(tape.outputs[name].tolist()):
            stack = [holder[slot]]
            while stack:
                if missing := [value for value in needs[stack[-1]] if value not in written]:
                    stack += missing
                elif (value := stack.pop()) not in written:
                    written.add(value)
                    yield f"const double v{value} = {definitions[value]};"
            yield f"out{j}[{i} * batch + k] = v{holder[slot]};"


def _literal(value: float) -> str:
    if math.isfinite(value):
        return repr(value)
    # NVRTC has no math.h, and so no INFINITY. The overflow happens at run time.
    infinity = "exp(1000.0)"
    return f"0.0 * {infinity}" if math.isnan(value) else "-" * (value < 0) + infinity
