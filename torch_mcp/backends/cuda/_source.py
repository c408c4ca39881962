"""F and its Jacobian as CUDA C that stands alone, with one thread for each instance."""

from collections.abc import Sequence

from ...compiler._model import compile_problem
from ...compiler.tapes._tape import Tape
from ...kernels import _ir as ir
from ...kernels._cuda import DevicePrinter
from ...kernels._frame import Mode
from ...kernels._language import Memory
from ...kernels._memory import Array, Scalar
from ...problems._base import Problem
from ..block._binding import front_end
from ..block._tape import Inputs
from ..block._tape_plan import TapePlan
from ..native._pointers import floats_at
from ._runner import Evaluation, obstacle

_HEADER = """\
// Element i of instance k is at [i * batch + k] of an output, and [i * step + k * lane] of an
// input. A warp's accesses are coalesced where lane is 1, or 0 for an input that all share.
#ifdef __CUDACC__
#define INLINED static __device__ __forceinline__
#define OUTLINED static __device__ __noinline__
#define TABLE static __device__ const
#define ROLLED _Pragma("unroll 1")
#define INFINITE __longlong_as_double(0x7ff0000000000000LL)
#endif
"""
_KERNEL = """\
INLINED void {name}_instance(long long k, {declared}) {{
  double memory[{size}];
  {function}(memory, k, batch, out, {inputs});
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
    entries = {name: _translate(tape, name) for name in ("f", "jacobian")}
    printer = DevicePrinter(list(entries.values()))
    functions = printer.source()
    inputs = range(len(tape.input_sizes))
    each = (f"const double* in{j}, long long step{j}, long long lane{j}" for j in inputs)
    declared = ", ".join(["long long batch", *each, "double* out"])
    kernels = [
        _KERNEL.format(
            name=f"evaluate_{name}",
            declared=declared,
            passed=", ".join(parameter.split()[-1] for parameter in declared.split(", ")),
            size=printer.memory.size,
            function=printer.name(entry),
            inputs=", ".join(f"(long long)in{j}, lane{j}, step{j}" for j in inputs),
        )
        for name, entry in entries.items()
    ]
    return "\n".join([pattern + _HEADER + functions, *kernels])


class _StridedInputs(Inputs):
    def __init__(self, count: int, owner: tuple[str]) -> None:
        super().__init__(count, owner)
        self.steps: Memory = Array("steps", count, owner, Scalar.WORD)

    def entry(self, j: int, position: int) -> float:
        return floats_at(self.addresses[j])[position * self.steps[j]]


def _evaluate(
    program: Evaluation, inputs: _StridedInputs, instance: int, batch: int, out: Memory,
    given: Sequence[tuple[int, int, int]],
) -> None:  # fmt: skip
    for j, (start, stride, step) in enumerate(given):
        inputs.starts[j] = start
        inputs.strides[j] = stride
        inputs.steps[j] = step
    inputs.select(instance)
    program.tape.compute()
    for i in range(len(program.outputs[0].places)):
        out[i * batch + instance] = program.outputs[0][i]


def _translate(tape: Tape, name: str) -> ir.Function:
    word = ir.Variable("", Scalar.WORD)
    out = ir.Variable("", ir.Pointer(Scalar.FLOAT))
    inputs = _StridedInputs(len(tape.input_sizes), (name,))
    program = Evaluation(tape, TapePlan(tape, [name], is_serial=True), inputs)
    arguments = program, inputs, word, word, out, ((word,) * 3,) * inputs.count
    return front_end().translate(_evaluate, *arguments, mode=Mode.SERIAL)
