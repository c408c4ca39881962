"""The header, and the self-test that uses it."""

import textwrap
from collections.abc import Iterable
from string import Template

import numpy as np
from numpy.typing import NDArray

from ..kernels._c import constant_array
from ..results._status import Status
from ._fields import Field, Interface
from ._gradient import NO_GRADIENT

_MEANINGS = {
    Status.SOLVED: "The residual is at most tol.",
    Status.SOLVED_TO_ROUNDING: "Solved as far as a double can tell at this scale.",
    Status.ITERATION_LIMIT: "It ran out of steps. The next solve starts from the guess again.",
    Status.STALLED: "The residual stopped falling. The constraints may not all be able to hold.",
    Status.DIVERGED: "The iterates grew without limit: it may be infeasible or unbounded.",
    Status.NON_FINITE_INPUT: "NaN in a parameter, a bad index, or no finite start.",
    Status.CROSSED_BOUNDS: "A lower bound is above its upper bound.",
    Status.TIME_LIMIT: "should_stop said so. The next solve goes on from this point.",
}
_RESUMED = "It used its iterations. Act on this unfinished plan: the next solve goes on from it."
_REMEMBERING = Template("""
/* Call this between solves if what was applied was not the last action. It is shaped like that. */
void ${name}_set_previous_control(void* workspace, const double* control);
""")
_SOLVE = {
    False: """It starts from the last solution, or from the problem's guess after a reset or a
    failure.""",
    True: """It plans: it starts from the last plan moved one step on, and takes that plan's action
    as the previous control. After a failure the action is the next one of the last good plan, and
    past the end of that it is zero, or the nearest that the bounds allow.""",
}
_HEADER = Template("""\
#ifndef ${NAME}_H
#define ${NAME}_H

#include <stdint.h>

/* The memory that one solver needs, aligned as a double is. It holds all state, and may be copied
   between calls. Solvers with workspaces of their own may run at once. */
#define ${NAME}_WORKSPACE_BYTES $workspace_bytes

/* The defaults of the options. */
#define ${NAME}_MAX_ITERATIONS $max_iterations
#define ${NAME}_TOL $tol

/* The statuses. The first two mean that it is solved. */
$statuses
$patterns
typedef struct {
$params
} ${name}_params;

typedef struct {
  /* The most Newton steps, over every attempt. 0 or less asks for the default. */
  int max_iterations;
  /* The largest residual that counts as solved. 0 or less asks for the default. */
  double tol;
  /* NULL, or a function that is called once a step. The solve ends when it returns other than 0. */
  int (*should_stop)(void*);
  /* What that function is given. */
  void* context;
} ${name}_options;

typedef struct {
$results
} ${name}_result;

#ifdef __cplusplus
extern "C" {
#endif

/* Call this before the first solve. The next solve then starts from the problem's guess. */
void ${name}_reset(void* workspace);

$solve
int ${name}_solve(void* workspace, const ${name}_params* params, const ${name}_options* options,
    ${name}_result* result);
$set_previous_control
$backward
int ${name}_backward(void* workspace, const ${name}_params* params, const double* grad_z,
    ${name}_params* gradient);

/* A library that is loaded at run time matches this header if it returns this number. */
#define ${NAME}_SIGNATURE $signature
int32_t ${name}_signature(void);

#ifdef __cplusplus
}
#endif

#endif
""")
_BACKWARD = Template("""The gradient of a loss by the parameters, from its gradient by z. Give the
    params of the last solve, and another struct for the result. It returns 0, or ${NAME}_STALLED if
    the Jacobian is singular and the gradient is in doubt. If the last solve failed, it returns that
    status and a zero gradient.""")
_TEST = Template("""\
/* It solves the example that was exported, and compares with the layer's answer in PyTorch. */

#include <math.h>
#include <stdio.h>
#include <string.h>

#include "$name.h"

#define INFINITE ((double)INFINITY)
#define UNDEFINED ((double)NAN)

$example
/* The variables, without the multipliers, which may not be unique. */
$expected
static const int is_solvable = $is_solvable;
static const double tolerance = $tolerance;

int main(void) {
  static double workspace[${NAME}_WORKSPACE_BYTES / sizeof(double)];
  static ${name}_params params;
  static ${name}_result result;
  const ${name}_options options = {$max_iterations, 0.0, NULL, NULL};
  int is_solved, wrong = 0;
  memcpy(&params, example, sizeof params);
  ${name}_reset(workspace);
  is_solved = ${name}_solve(workspace, &params, &options, &result) <= ${NAME}_SOLVED_TO_ROUNDING;
  for (size_t i = 0; is_solved && i < sizeof expected / sizeof(double); ++i) {
    wrong += !(fabs(result.z[i] - expected[i]) <= tolerance * (1.0 + fabs(expected[i])));
  }
  printf("status %d after %d steps, with %d entries off. The layer %s it.\\n", result.status,
         result.iterations, wrong, is_solvable ? "solved" : "did not solve");
  return wrong > 0 || is_solved != is_solvable;
}
""")


def write_header(interface: Interface) -> str:
    prefix = interface.name.upper()
    meanings = _MEANINGS | ({Status.ITERATION_LIMIT: _RESUMED} if interface.resumes else {})
    codes = [(x.name, str(x.value), meanings[x]) for x in Status]
    codes.append(("NO_GRADIENT", f"({NO_GRADIENT})", "Of backward: there is no solution yet."))
    statuses = (f"{_comment(text)}\n#define {prefix}_{name} {code}" for name, code, text in codes)
    backward = _BACKWARD.substitute(NAME=prefix)
    if interface.no_gradient:
        backward = f"It always returns {prefix}_NO_GRADIENT, because {interface.no_gradient}."
    return _HEADER.substitute(
        interface.names(),
        statuses="\n".join(statuses),
        patterns="".join(_pattern(prefix, x) for x in interface.params if x.size),
        set_previous_control=_REMEMBERING.substitute(interface.names()) * interface.remembers,
        params=_members(interface.params),
        results=_members(interface.results),
        solve=_comment(f"It returns a status. options may be NULL. {_SOLVE[interface.plans]}"),
        backward=_comment(backward),
    )


def write_test(
    interface: Interface, example: NDArray, expected: NDArray, is_solved: bool, max_iterations: int
) -> str:
    return _TEST.substitute(
        interface.names(),
        example=constant_array("static const", "example", example if len(example) else np.zeros(1)),
        expected=constant_array("static const", "expected", expected),
        is_solvable=int(is_solved),
        max_iterations=max_iterations,
        tolerance=max(1e-6, 100 * interface.tol, 1000 * interface.precision),
    )


def _pattern(prefix: str, field: Field) -> str:
    if field.pattern is None:
        return ""
    lines = ["", _comment(f"Where each entry of {field.name} is, as initializers of arrays.")]
    for axis, indices in zip(("ROWS", "COLUMNS"), field.pattern.tolist(), strict=True):
        parts = textwrap.wrap(", ".join(map(str, indices)), 95)
        lines.append(" \\\n  ".join([f"#define {prefix}_{axis}_OF_{field.name} {{", *parts]) + "}")
    return "\n".join(lines) + "\n"


def _members(fields: Iterable[Field]) -> str:
    """C has no empty array, and no empty struct."""
    own = [x for x in fields if x.size] or [Field("unused", (), "The problem has no parameters.")]
    texts = (
        f"{_comment(x.comment)}\n{x.kind} {x.name}{''.join(f'[{n}]' for n in x.shape)};"
        for x in own
    )
    return textwrap.indent("\n".join(texts), "  ")


def _comment(text: str) -> str:
    words = " ".join(text.split())
    return textwrap.fill(words, 95, initial_indent="/* ", subsequent_indent="   ") + " */"
