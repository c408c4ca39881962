"""The C file: the kernels, and the functions that a caller sees."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from string import Template

import numpy as np
from torch import Tensor

from ..backends.block._binding import stretch
from ..kernels import _ir as ir
from ..kernels._c import constant_array
from ..kernels._frame import Mode
from ..kernels._language import Untranslatable
from ..kernels._memory import Array, Scalar
from ..kernels._primitives import query
from ..kernels._standalone import StandalonePrinter
from ..kernels._values import expression
from ..layer._batch import Outline
from ..layer._prepared import Choices
from ..planning._stages import Stages
from ..runtime._single import driver_front_end
from ._fields import Field
from ._gradient import Gradient
from ._inputs import ProblemInputs
from ._operands import listed
from ._planner import Planner
from ._schedules import Schedules
from ._solver import Solver, should_stop

_PUBLIC = "reset solve backward set_previous_control signature params options result".split()
_SOURCE = Template("""\
/* The solver of torch_mcp, compiled for one problem. The comment above each function names the
   Python that it came from. Read from the end: a function follows those that it calls. */

#include "$name.h"

#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || \\
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "This solver needs infinities, NaN and IEEE rounding. Compile it without -ffast-math."
#endif
#if defined(FLT_EVAL_METHOD) && FLT_EVAL_METHOD == 2
#error "This solver needs doubles to be rounded as doubles. Compile it with -msse2 -mfpmath=sse."
#endif

#define ADDRESS(pointer) ((long long)(uintptr_t)(pointer))
#define OPTIONS(address) ((const ${name}_options*)(uintptr_t)(address))
#define SHOULD_STOP(address) (OPTIONS(address)->should_stop(OPTIONS(address)->context) != 0)
$kernels
/* It does not compile where the workspace would be too small, or a double is not 64 bits. */
typedef char Fits[sizeof(Memory) <= ${NAME}_WORKSPACE_BYTES && sizeof(double) == 8 ? 1 : -1];

$places
void ${name}_reset(void* workspace) {
  memset(workspace, 0, ${NAME}_WORKSPACE_BYTES);
}

int ${name}_solve(void* workspace, const ${name}_params* params, const ${name}_options* options,
    ${name}_result* result) {
  Memory* memory = (Memory*)workspace;
  const bool has_limit = options && options->max_iterations > 0;
  const bool has_tol = options && options->tol > 0.0 && options->tol < INFINITE;
  const int max_iterations = has_limit ? options->max_iterations : ${NAME}_MAX_ITERATIONS;
  const double tol = has_tol ? options->tol : ${NAME}_TOL;
$give_params
  $solve(memory, max_iterations, tol, options && options->should_stop ? ADDRESS(options) : 0);
$fill_result
  return result->status;
}

int ${name}_backward(void* workspace, const ${name}_params* params, const double* grad_z,
    ${name}_params* gradient) {
  Memory* memory = (Memory*)workspace;
$give_params
$give_gradient
  $backward;
  return (int)$backward_status;
}

int32_t ${name}_signature(void) {
  return ${NAME}_SIGNATURE;
}
""")
_REMEMBERING = Template("""
void ${name}_set_previous_control(void* workspace, const double* control) {
  Memory* memory = (Memory*)workspace;
  memcpy($controls, control, $width * sizeof(double));
}
""")


class Source:
    """
    Attributes:
        text: of the C file.
        signature: a number that tells it from another export's.
        no_gradient: why it has none, or nothing.
    """

    def __init__(
        self, name: str, outline: Outline, example: Sequence[Tensor], choices: Choices,
        schedules: Schedules, stages: Stages | None, params: Mapping[int, Field],
        results: Sequence[Field],
    ) -> None:  # fmt: skip
        """`example` has the values of the problem's inputs. A planner has `stages`."""
        model = outline.backends.model
        count = len(model.problem.params)
        given = Array("params", count, element=Scalar.WORD)
        gradients = Array("gradients", count, element=Scalar.WORD)
        applied = Array("previous_control", sum(stages.control_sizes) if stages else 0)
        pointers = [listed(given, k) if k in params else stretch(applied) for k in range(count)]
        solver = Solver(outline, schedules, choices, ProblemInputs(model, example, pointers))
        planner = Planner(model, stages, solver, applied) if stages else None
        gradient = Gradient(model, solver, {k: listed(gradients, k) for k in params})
        self.no_gradient = gradient.obstacle
        solve, backward = _translate(solver, planner, gradient)

        shown = {
            x: vars(solver)[x]
            for x in (y.name for y in results if y.positions is None)
            if x != "action"
        }
        shown |= {"action": planner.controls} if planner else {}
        taken = [f"{name}_{x}" for x in _PUBLIC]
        printer = StandalonePrinter([solve, backward], [given, gradients, *shown.values()], taken)
        kernels = printer.source()
        places = {x: printer.member(y) for x, y in shown.items()}
        self.workspace_bytes = 8 * printer.memory.size
        grad_z = ir.Operation("convert", backward.parameters, backward.parameters[0].type)
        self.text = _SOURCE.substitute(
            name=name,
            NAME=name.upper(),
            kernels=kernels,
            places=_places(results),
            give_params=_addresses(printer.member(given), "params", params),
            give_gradient=_addresses(printer.member(gradients), "gradient", params),
            solve=printer.name(solve),
            backward_status=printer.member(gradient.status),
            backward=printer.call(backward, [grad_z]),
            fill_result="\n".join(f"  {line}" for line in _fill_result(results, places)),
        )
        if stages and stages.previous_control:
            self.text += _REMEMBERING.substitute(
                name=name, controls=places["action"], width=applied.length
            )
        shapes = [(x.name, x.shape) for x in (*params.values(), *results)]
        self.signature = zlib.crc32(f"{self.text}{shapes}".encode()) >> 1


def _solve(solver: Solver, max_iterations: float, tol: float, options: int) -> None:
    solver.start_at_the_last()
    solver.solve(max_iterations, tol, options)


def _translate(solver: Solver, planner: Planner | None, gradient: Gradient) -> list[ir.Function]:
    front_end = driver_front_end(
        {should_stop: lambda at, x: query(at, "should_stop", expression(x))}
    )
    options = [ir.Variable("", kind) for kind in (Scalar.FLOAT, Scalar.FLOAT, Scalar.WORD)]
    entry, subject = (Planner.plan, planner) if planner else (_solve, solver)
    grad_z = ir.Variable("", ir.Pointer(Scalar.FLOAT))
    try:
        solve = front_end.translate(entry, subject, *options, mode=Mode.SERIAL)
        return [solve, front_end.translate(gradient.backward, grad_z, mode=Mode.SERIAL)]
    except Untranslatable as error:
        raise ValueError(
            f"export_c cannot compile this method: {error} docs/kernels.md says what a kernel may "
            "contain. Or export with method='auto'."
        ) from None


def _addresses(array: str, struct: str, fields: Mapping[int, Field]) -> str:
    lines = [f"  {array}[{k}] = ADDRESS(&{struct}->{x.name});" for k, x in fields.items() if x.size]
    return "\n".join(lines or [f"  (void){struct};"])


def _places(results: Sequence[Field]) -> str:
    """Those of the named parts in z, end to end."""
    parts = [x.positions.ravel() for x in results if x.positions is not None]
    if not parts:
        return ""
    return constant_array("static const", "Places", np.concatenate(parts).astype(np.int32)) + (
        "\nstatic void Gather(void* part, const double* z, const int* places, int count) {\n"
        "  for (int k = 0; k < count; ++k) ((double*)part)[k] = z[places[k]];\n"
        "}\n"
    )


def _fill_result(results: Sequence[Field], places: Mapping[str, str]) -> Iterator[str]:
    first = 0
    for field in results:
        member = f"result->{field.name}"
        if field.positions is not None:
            yield f"Gather(&{member}, result->z, Places + {first}, {field.size});"
            first += field.size
        elif field.kind == "int":
            yield f"{member} = (int){places[field.name]};"
        else:
            yield f"memcpy(&{member}, &{places[field.name]}, sizeof {member});"
