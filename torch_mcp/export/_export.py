"""`export_c`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compiler._model import compile_problem
from ..compiler.tracing._trace import CPU
from ..layer._arguments import bind, read_arguments
from ..layer._batch import Batch, read_batch
from ..layer._layer import MCPLayer
from ..layer._prepared import PreparedCall
from ..planning._receding import RecedingHorizon
from ..problems._base import Problem
from ..runtime._backends import Backends
from ..solver._constants import EPSILON
from ._companions import write_cmake, write_python, write_readme
from ._fields import Interface, parameter_fields, result_fields
from ._folder import checked_folder, write_files
from ._header import write_header, write_test
from ._names import checked_name
from ._schedules import describe_lacks, make_schedules
from ._source import Source

_MOST_VALUES = 2_000_000  # in a tape and its inputs, each of which is some words of C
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
    if not isinstance(module, MCPLayer | RecedingHorizon):
        raise TypeError(
            f"export_c takes an MCPLayer or a RecedingHorizon, got {type(module).__name__}. Export "
            "the layer that holds the problem. A crowd can be written as a TrajectoryGame."
        )
    files = [x.format(checked_name(name)) for x in _FILES]
    path = checked_folder(folder, name, files)
    with torch.no_grad():
        texts = _write_texts(module, params, name)
    write_files(path, name, dict(zip(files, texts, strict=True)))


def _write_texts(module: MCPLayer | RecedingHorizon, params: Sequence[Any], name: str) -> list[str]:
    """In the order of `_FILES`."""
    layer, stages, given = module, None, params
    if isinstance(module, RecedingHorizon):
        layer = module.layer
        stages = module.game._stages
        given = module._arguments(params[0], params[1:], None) if params else ()
    assert isinstance(layer, MCPLayer)
    given = bind(layer.problem, given, {})
    values = _read_values(layer.problem, given)
    outline, inputs, _, _ = _read_example(layer, given)
    model = outline.backends.model
    choices = layer._choices()._replace(
        backend="auto", on_failure="ignore", verbose=False, time_limit=None
    )
    remembers = stages is not None and stages.previous_control
    fields = parameter_fields(model, hidden=["previous_control"] * remembers)
    results = result_fields(model, sum(stages.control_sizes) if stages else None)
    schedules = make_schedules(outline, choices)
    source = Source(name, model, inputs, choices, schedules, stages, fields, results)

    interface = Interface(
        name=name,
        params=list(fields.values()),
        results=results,
        plans=stages is not None,
        max_iterations=min(choices.max_iterations, _LARGEST_INT),
        tol=choices.tol,
        workspace_bytes=source.workspace_bytes,
        signature=source.signature,
        no_gradient=source.no_gradient,
    )

    solution = PreparedCall(outline, choices)(inputs, None, 0)
    expected = solution.z.flatten()[: model.compiled.layout.primal_count].numpy()
    example = np.concatenate([[], *(values[k].detach().cpu().double().flatten() for k in fields)])
    return [
        source.text,
        write_header(interface),
        write_python(interface),
        write_test(interface, example, expected, bool(solution.solved)),
        write_cmake(interface),
        write_readme(interface, describe_lacks(outline, choices)),
    ]


def _read_values(problem: Problem, given: Sequence[Any]) -> list[Tensor]:
    values = read_arguments(problem, given).values
    for name, x in values.items():
        if x.shape[:-1].numel() != 1:
            raise ValueError(
                f"export_c takes one instance as its example, and {name} has the batch dimensions "
                f"{tuple(x.shape[:-1])}. Pass one of shape {problem.params[name]}."
            )
    return list(values.values())


def _read_example(layer: MCPLayer, given: Sequence[Any]) -> Batch:
    """With a trace of its own, in which every entry of a dense matrix may be other than zero."""

    def compiled(
        problem: Problem, patterns: dict[str, Tensor], kinds: Mapping[str, torch.dtype], _: object
    ) -> tuple[Backends, list[Tensor]]:
        backends = Backends(compile_problem(problem, patterns, kinds, layer.elastic))
        if reason := _obstacle(backends):
            raise ValueError(f"export_c cannot take this problem, because {reason}")
        return backends, layer._as_held(backends.model.captured() or [])

    batch = read_batch(layer.problem, compiled, given, None, "simd")
    outline = batch.outline._replace(
        dtype=torch.float64, precision=EPSILON, home=CPU, request="auto"
    )
    return batch._replace(outline=outline)


def _obstacle(backends: Backends) -> str:
    problem = backends.compiled
    if not problem.has_tape:
        return f"it does not compile: {problem.obstacle}. docs/problems.md lists what does."
    if backends.choice.ordering is None:
        return "its factorization takes more than 30 million multiply-adds. Make it smaller."
    tape = problem.tape
    assert tape is not None
    count = tape.slot_count + len(tape.instructions) + len(tape.terms) + len(tape.pool)
    if count > _MOST_VALUES:
        return f"it has {count:,} values, and the limit is {_MOST_VALUES:,}. Make it smaller."
    return ""
