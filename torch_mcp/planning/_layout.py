"""A trajectory game's z: the plans, and a multiplier for each row of each clause's constraints."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ..compat._pytorch import as_array
from ..problems._base import BOUND_MULTIPLIERS, Layout
from ..problems._named import pieces_from
from ..results._parts import Key, Part, Piece
from ._clauses import Clause, Constraint, Tables, list_clauses
from ._step import Params

Positions = NDArray[np.int64]


class Named(NamedTuple):
    """Some entries of z, `(scenarios, steps, ...)`, and what to call them."""

    text: str
    positions: Positions
    first_step: int = 0


@dataclass(frozen=True)
class StagedLayout(Layout):
    """With the positions of the multipliers by `Constraint.key`, shaped as a clause's tables."""

    duals: dict[Any, Positions] = field(default_factory=dict, compare=False)
    names: Sequence[Named] = field(default=(), compare=False)

    def label(self, row: int) -> str:
        for text, positions, first in self.names:
            for scenario, step, *place in np.argwhere(positions == row)[:1]:
                entry = f"[{', '.join(map(str, place))}]" * bool(place)
                branch = f" of scenario {scenario}" * (len(positions) > 1)
                return f"{text.replace('{}', entry)} at step {first + step}{branch}"
        return super().label(row)


class _Rows(NamedTuple):
    constraint: Constraint
    shapes: Any  # see `Values`
    steps: range
    shape: tuple[int, int, int, int]  # of its table


def lay_out(tables: Tables, params: Params) -> StagedLayout:
    """`params` are those of one step."""
    course, count = tables.course, len(tables.course.agents)
    lead = slice(None) if course.is_weighted else 0  # only a contingency game shows its scenarios
    found = {x.constraint.key: x for c in list_clauses(tables) for x in _probe(tables, c, params)}
    starts = np.cumsum([0, *map(course.plan_size, range(count))]).tolist()
    parts = [Part("primals", starts[i], (course.plan_size(i),), True) for i in range(count)]
    size, duals, names, hidden = tables.count, dict[Any, Positions](), list[Named](), list[Part]()
    for is_equality in True, False:
        for owner in *range(count), None:
            own = [x for x in found.values() if x.constraint[:2] == (owner, is_equality)]
            each_step, placed = _place(own, size, course.tree.scenarios, course.horizon)
            total = sum(x.size for x in placed.values())
            shape = each_step[lead].shape if own and each_step.size == total else (total,)
            name = "shared_" * (owner is None) + "in" * (not is_equality) + "equality_multipliers"
            pieces = _pieces(own, placed, lead, course.horizon)
            parts.append(Part(name, size, shape, owner is not None, pieces))
            hidden += _moving(own, placed, lead)
            bounds = (placed[x.constraint.key] for x in own if x.constraint.is_bound)
            hidden += (Part.at(BOUND_MULTIPLIERS, table.ravel()) for table in bounds)
            names += (named for x in own for named in _names(x, placed[x.constraint.key]))
            size, duals = size + total, duals | placed
    for i, places in enumerate(tables.places):
        for kind, table in ((kind, as_array(table)) for kind, table in places.items()):
            if kind in ("states", "controls"):
                parts.append(Part.at(str(kind), table[lead], True))
            elif kind == "initial" and course.chooses_start:
                parts.append(Part.at("initial_states", table[lead, 0], True))
            elif table.size:
                hidden.append(Part.at("_steps" if kind == "slacks" else "_states", table[lead]))
            text = kind if isinstance(kind, str) else f"view of agent {kind}'s states"
            names.append(Named(f"agent {i}'s {text}{{}}", table))
    return StagedLayout(size, (*parts, *hidden), tables.count, duals=duals, names=names)


def _probe(tables: Tables, clause: Clause, params: Params) -> Iterator[_Rows]:
    vectors = [torch.full(x.shape[3:], 0.5, dtype=torch.float64) for x in clause.reads]
    scenarios, _, places, _ = clause.reads[0].shape
    steps = range(tables.course.horizon)[clause.steps]
    for constraint in clause.constraints:
        flat, shapes = constraint.rows(vectors, params)
        yield _Rows(constraint, shapes, steps, (scenarios, len(steps), places, len(flat)))


def _is_at_each_step(rows: _Rows, horizon: int) -> bool:
    is_end = rows.constraint.name.startswith(("terminal", "initial"))
    return len(rows.steps) == horizon and not is_end


def _place(
    own: list[_Rows], start: int, scenarios: int, horizon: int
) -> tuple[Positions, dict[Any, Positions]]:
    """Those that hold at every step share a row for each. The rest follow, one after another."""
    regular = [x for x in own if _is_at_each_step(x, horizon)]
    widths = [x.shape[2] * x.shape[3] for x in regular]
    shape = scenarios, horizon, sum(widths)
    each_step = np.arange(start, start := start + math.prod(shape)).reshape(shape)
    blocks = np.split(each_step, np.cumsum(widths, dtype=int), -1)
    placed = {x.constraint.key: b.reshape(x.shape) for x, b in zip(regular, blocks, strict=False)}
    for x in (x for x in own if x.constraint.key not in placed):
        positions = np.arange(start, start := start + math.prod(x.shape))
        placed[x.constraint.key] = positions.reshape(x.shape)
    return each_step, placed


def _split(rows: _Rows, table: Positions) -> Iterator[tuple[Key, Positions]]:
    for key, shape, start, _ in pieces_from(0, rows.shapes):
        yield key, table[..., start : start + math.prod(shape)].reshape(table.shape[:3] + shape)


def _pieces(own: list[_Rows], placed: dict[Any, Positions], lead: Any, horizon: int) -> Any:
    """If any function names its rows, the others' follow under their own names."""
    if all(None in x.shapes for x in own):
        return ()
    found: dict[tuple[str, Key], list[Positions]] = {}
    for x in sorted(own, key=lambda x: None in x.shapes):
        is_end = x.constraint.name.startswith(("terminal", "initial"))
        index = lead, 0 if is_end else slice(None), slice(None) if x.constraint.agents else 0
        for key, table in _split(x, placed[x.constraint.key]):
            found.setdefault((x.constraint.name, key), []).append(table[index])
    keys: list[Any] = list(range(len(found)))
    if any(isinstance(key, str) for _, key in found):
        keys = [k if isinstance(k, str) else name + f"{k}" * (k is not None) for name, k in found]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        names = " and ".join(
            name for (name, _), key in zip(found, keys, strict=True) if key == repeated[0]
        )
        raise ValueError(f"{names} both have the name {repeated[0]!r}. Rename one.")
    axis = 1 + isinstance(lead, slice)  # of the pairs, which may come in several groups
    tables = (np.concatenate(x, axis) if len(x) > 1 else np.asarray(x[0]) for x in found.values())
    return tuple(map(Piece.at, keys, tables))


def _moving(own: list[_Rows], placed: dict[Any, Positions], lead: Any) -> Iterator[Part]:
    """What a receding horizon moves one step on."""
    for x in own:
        if len(x.steps) > 1 and (table := placed[x.constraint.key]).size:
            name = "_costates" if x.constraint.name.startswith("dynamics") else "_steps"
            yield Part.at(name, table.reshape(*table.shape[:2], -1)[lead])


def _names(rows: _Rows, table: Positions) -> Iterator[Named]:
    owner, _, name, _, pairs, _ = rows.constraint
    for key, positions in _split(rows, table):
        text = name + ("" if key is None else f"[{key!r}]") + "{}"
        if owner is not None:
            text = f"agent {owner}'s {text}"
        for k, pair in enumerate(pairs or [()]):
            whose = f" of agents {' and '.join(map(str, pair))}" * bool(pair)
            yield Named(text + whose, positions[:, :, k], rows.steps.start)
