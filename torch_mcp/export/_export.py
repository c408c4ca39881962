"""`export_c`."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ..layer._arguments import bind
from ..layer._layer import MCPLayer
from ..layer._prepared import PreparedCall
from ..planning._receding import RecedingHorizon
from ..planning._stages import Stages
from ..results._solution import SolveWarning
from ..results._status import Status
from ._companions import write_cmake, write_python, write_readme
from ._example import checked_layer, read_example, read_values
from ._fields import Interface, parameter_fields, result_fields
from ._folder import checked_folder, write_files
from ._header import write_header, write_test
from ._names import checked_name
from ._schedules import describe_lacks, make_schedules
from ._source import Source

_SELF_TEST_STEPS = 2000
_UNSOLVED = (
    "The layer does not solve the example that export_c was given ({}), so the self-test compares "
    "no numbers. Export with one that has a solution."
)
_LARGEST_INT = 2**31 - 1
_FILES = "{}.c", "{}.h", "{}.py", "{}_test.c", "CMakeLists.txt", "README.md"


def export_c(
    module: MCPLayer | RecedingHorizon, *params: Any, folder: str | os.PathLike[str],
    name: str = "solver",
) -> None:  # fmt: skip
    """Write a layer or a planner as C99 that needs only libm. See docs/export.md.

    Args:
        module: an `MCPLayer` or a `RecedingHorizon`. Its weights are frozen as they are.
        *params: one instance's parameters, as the layer or `plan` takes them. They give the
            self-test its example, and a sparse matrix its pattern.
        folder: where to write. Only an earlier export's own files are replaced.
        name: of the files, and the start of every name in them.
    """
    layer = checked_layer(module)
    files = [x.format(checked_name(name)) for x in _FILES]
    path = checked_folder(folder, name, files)
    stages, given = None, params
    if isinstance(module, RecedingHorizon):
        if not params:
            raise TypeError("export_c needs an example: a state, and then the game's parameters.")
        stages = module.game._stages
        given = tuple(module._arguments(params[0], params[1:], None))
    with torch.no_grad():
        texts = _write_texts(layer, stages, bind(layer.problem, given, {}), name)
    write_files(path, name, dict(zip(files, texts, strict=True)))


def _write_texts(
    layer: MCPLayer, stages: Stages | None, given: Sequence[Any], name: str
) -> list[str]:
    """In the order of `_FILES`."""
    values = read_values(layer.problem, given)
    outline, inputs, _, _ = read_example(layer, given)
    model = outline.backends.model
    choices = layer._choices()._replace(
        backend="auto", on_failure="ignore", verbose=False, time_limit=None
    )
    remembers = stages is not None and stages.previous_control
    fields = parameter_fields(model, hidden=["previous_control"] * remembers)
    results = result_fields(model, sum(stages.control_sizes) if stages else None)
    schedules = make_schedules(outline, choices)
    source = Source(name, outline, inputs, choices, schedules, stages, fields, results)

    interface = Interface(
        name=name,
        params=list(fields.values()),
        results=results,
        plans=stages is not None,
        remembers=remembers,
        resumes=choices.resumes,
        max_iterations=min(choices.max_iterations, _LARGEST_INT),
        tol=choices.tol,
        precision=outline.precision,
        workspace_bytes=source.workspace_bytes,
        signature=source.signature,
        no_gradient=source.no_gradient,
    )

    steps = max(interface.max_iterations, _SELF_TEST_STEPS)
    solution = PreparedCall(outline, choices._replace(max_iterations=steps))(inputs, None, 0)
    if not solution.solved:
        message = _UNSOLVED.format(Status(int(solution.status)).name)
        warnings.warn(message, SolveWarning, stacklevel=3)
    expected = solution.z.flatten()[: model.compiled.layout.primal_count].numpy()
    example = np.concatenate([[], *(values[k].detach().cpu().double().flatten() for k in fields)])
    return [
        source.text,
        write_header(interface),
        write_python(interface),
        write_test(interface, example, expected, bool(solution.solved), steps),
        write_cmake(interface),
        write_readme(interface, describe_lacks(outline, choices)),
    ]
