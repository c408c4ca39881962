"""The members of the structs that a caller sees."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import Shape
from ..compiler._model import Model
from ..kernels._standalone import as_comment
from ..results._parts import Part, Positions
from ..results._solution import Solution
from ._names import member_names


class Field(NamedTuple):
    name: str
    shape: Shape
    comment: str
    kind: str = "double"
    positions: Positions | None = None  # in z, of a named part
    pattern: Tensor | None = None  # the rows and columns of a sparse matrix's entries

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))


class Interface(NamedTuple):
    """What the files around the C say of it."""

    name: str
    params: Sequence[Field]
    results: Sequence[Field]
    plans: bool
    remembers: bool  # its last action, as the previous control
    resumes: bool  # from a plan that ran out of steps
    max_iterations: int
    tol: float
    precision: float  # the relative rounding of the example
    workspace_bytes: int
    signature: int
    no_gradient: str  # why, or nothing

    def names(self) -> dict[str, object]:
        """For a template."""
        return {**self._asdict(), "NAME": self.name.upper()}


def parameter_fields(model: Model, hidden: Sequence[str]) -> dict[int, Field]:
    """By their positions among the problem's parameters."""
    params = [x for x in enumerate(model.problem.params.items()) if x[1][0] not in hidden]
    names = member_names([name for _, (name, _) in params])
    fields = {}
    for own, (k, (name, shape)) in zip(names, params, strict=True):
        comment = f"The parameter '{as_comment(name)}'"
        if name in model.patterns:
            comment += f": the entries of a sparse {shape} matrix, at the rows and columns above"
            shape = (model.sizes[k],)
        elif name in model.kinds:
            is_mask = model.kinds[name] is torch.bool
            comment += ", which holds 0 or 1" if is_mask else ", which holds whole numbers"
        fields[k] = Field(own, shape, comment + ".", pattern=model.patterns.get(name))
    return fields


def result_fields(model: Model, action_size: int | None) -> list[Field]:
    problem = model.compiled
    fields = [
        Field("z", (problem.layout.size,), "The whole solution. It is finite even if unsolved."),
        Field("residual", (), "The error that tol bounds."),
        Field("status", (), "One of the statuses above.", "int"),
        Field("iterations", (), "Newton steps, over every attempt.", "int"),
        Field(
            "usable", (), "1 if z is worth acting on. The next solve then starts from it.", "int"
        ),
        Field("exact", (), "1 if it is solved and accurate, and not only within tol.", "int"),
        Field("at_minimum", (), "1 if it is solved, and no cost is known to curve down.", "int"),
    ]
    if any(part.per_player for part in problem.layout.parts):
        fields.append(Field("objective", (problem.cost_count,), "Each player's cost."))
    elif problem.cost_count:
        fields.append(Field("objective", (), "The cost."))
    if action_size is not None:
        comment = "The controls to apply now, agent by agent. After a failure, the last plan's."
        fields.append(Field("action", (action_size,), comment))
    parts = [x for x in _named_parts(problem.layout.parts) if x.size]
    names = member_names([x.name for x in parts], [x.name for x in fields])
    fields += (x._replace(name=name) for x, name in zip(parts, names, strict=True))
    return [x for x in fields if x.size]


def _named_parts(parts: Sequence[Part]) -> Iterator[Field]:
    """Players whose parts are alike share a field, with a row for each."""
    shown = sorted((x for x in parts if x.name[0] != "_"), key=lambda x: x.name)
    for name, group in itertools.groupby(shown, lambda x: x.name):
        own = list(group)
        pieces = [{piece.key: piece.positions() for piece in part.shown()} for part in own]
        shapes = [{key: x.shape for key, x in found.items()} for found in pieces]
        meaning = getattr(Solution, name).__doc__
        if not own[0].per_player:
            yield from _pieces(name, name, meaning, pieces[0])
        elif all(x == shapes[0] for x in shapes):
            stacked = {key: np.stack([found[key] for found in pieces]) for key in pieces[0]}
            yield from _pieces(name, f"{name}[player]", meaning, stacked)
        else:
            for k, found in enumerate(pieces):
                yield from _pieces(f"{name}_{k}", f"{name}[{k}]", meaning, found)


def _pieces(name: str, spelled: str, meaning: str, pieces: Mapping) -> Iterator[Field]:
    for key, positions in pieces.items():
        own = name if key is None else f"{name}_{key}"
        index = "" if key is None else f"[{as_comment(repr(key))}]"
        yield Field(
            own, positions.shape, f"solution.{spelled}{index}: {meaning}", "double", positions
        )
