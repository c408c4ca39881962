"""A trajectory game's z: the plans, and a multiplier for each row of each clause's constraints."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from ..compat._pytorch import as_array
from ..problems._base import BOUND_MULTIPLIERS, Layout
from ..problems._named import Shapes, pieces_from
from ..results._parts import Key, Part, Piece, Positions
from ._clauses import Clause, ConstraintKey, Tables, list_clauses
from ._step import Params


class Named(NamedTuple):
    """Some entries of z, `(scenarios, steps, ...)`, and what to call them."""

    text: str
    positions: Positions
    first_step: int = 0


@dataclass(frozen=True)
class StagedLayout(Layout):
    """With the positions of the multipliers of each constraint, shaped as a clause's tables."""

    duals: dict[ConstraintKey, Positions] = field(default_factory=dict, compare=False)
    names: Sequence[Named] = field(default=(), compare=False)

    def label(self, row: int) -> str:
        for text, positions, first in self.names:
            for scenario, step, *place in np.argwhere(positions == row)[:1]:
                entry = f"[{', '.join(map(str, place))}]" * bool(place)
                branch = f" of scenario {scenario}" * (len(positions) > 1)
                return f"{text.replace('{}', entry)} at step {first + step}{branch}"
        return super().label(row)


class _Rows(NamedTuple):
    """A constraint's multipliers."""

    key: ConstraintKey
    is_bound: bool
    shapes: Shapes  # of what its function returns
    steps: range
    table: Positions  # `(scenarios, steps, places at a step, rows)`. `_place` fills it in


def lay_out(tables: Tables, params: Params) -> StagedLayout:
    """`params` are those of one step."""
    course = tables.course
    lead = slice(None) if course.is_weighted else 0  # only a contingency game shows its scenarios
    found = {x.key: x for clause in list_clauses(tables) for x in _probe(tables, clause, params)}
    plans = pieces_from(0, {i: (size,) for i, size in enumerate(course.plan_sizes())})
    parts = [Part("primals", plan.start, plan.shape, per_player=True) for plan in plans]
    hidden, names, duals = list[Part](), list[Named](), dict[ConstraintKey, Positions]()
    cycles = list[Positions]()  # what a periodic agent has at every step
    size = tables.count
    for is_equality, owner in itertools.product((True, False), (*range(len(plans)), None)):
        own = [
            x for key, x in found.items() if key.owner == owner and key.is_equality == is_equality
        ]
        each_step = _place(own, size, course.tree.scenarios, course.horizon)
        total = sum(x.table.size for x in own)
        shape = each_step[lead].shape if own and each_step.size == total else (total,)
        name = "shared_" * (owner is None) + "in" * (not is_equality) + "equality_multipliers"
        parts.append(Part(name, size, shape, owner is not None, _pieces(own, lead)))
        hidden += (_moving(x, lead) for x in own if len(x.steps) > 1 and x.table.size)
        hidden += (Part.at(BOUND_MULTIPLIERS, x.table.ravel()) for x in own if x.is_bound)
        is_periodic = all(x.periodic for i, x in enumerate(course.agents) if owner in (i, None))
        cycles += (x.table for x in own if is_periodic and len(x.steps) == course.horizon)
        names += (named for x in own for named in _names(x))
        duals |= {x.key: x.table for x in own}
        size += total
    for i, places in enumerate(tables.places):
        for kind, table in ((kind, as_array(table)) for kind, table in places.items()):
            if kind in ("states", "controls"):
                parts.append(Part.at(str(kind), table[lead], per_player=True))
            elif kind == "initial" and course.chooses_start:
                parts.append(Part.at("initial_states", table[lead, 0], per_player=True))
            elif table.size:
                hidden.append(Part.at("_steps" if kind == "slacks" else "_states", table[lead]))
            if course.agents[i].periodic and kind in ("states", "controls", "slacks"):
                cycles.append(table)
            text = kind if isinstance(kind, str) else f"view of agent {kind}'s states"
            names.append(Named(f"agent {i}'s {text}{{}}", table))
    hidden += (Part.at("_cycle", x.reshape(*x.shape[:2], -1)[lead]) for x in cycles if x.size)
    return StagedLayout(size, (*parts, *hidden), tables.count, duals=duals, names=names)


def _probe(tables: Tables, clause: Clause, params: Params) -> Iterator[_Rows]:
    vectors = [torch.full(x.shape[3:], 0.5, dtype=torch.float64) for x in clause.reads]
    scenarios, _, places, _ = clause.reads[0].shape
    steps = range(tables.course.horizon)[clause.steps]
    for key, rows, is_bound in clause.constraints:
        flat, shapes = rows(vectors, params)
        table = np.empty((scenarios, len(steps), places, len(flat)), np.int64)
        yield _Rows(key, is_bound, shapes, steps, table)


def _place(own: list[_Rows], start: int, scenarios: int, horizon: int) -> Positions:
    """Those that hold at every step share a row for each, and this returns those rows. The rest
    follow, one after another.
    """
    regular = {x.key: x.table for x in own if len(x.steps) == horizon and not x.key.is_at_an_end}
    widths = [math.prod(table.shape[2:]) for table in regular.values()]
    shape = scenarios, horizon, sum(widths)
    each_step = np.arange(start, start := start + math.prod(shape)).reshape(shape)
    blocks = np.split(each_step, np.cumsum(widths, dtype=int), -1)
    for table, block in zip(regular.values(), blocks, strict=False):
        table[...] = block.reshape(table.shape)
    for table in (x.table for x in own if x.key not in regular):
        table[...] = np.arange(start, start := start + table.size).reshape(table.shape)
    return each_step


def _split(rows: _Rows) -> Iterator[tuple[Key, Positions]]:
    for key, shape, start, _ in pieces_from(0, rows.shapes):
        table = rows.table[..., start : start + math.prod(shape)]
        yield key, table.reshape(table.shape[:3] + shape)


def _pieces(own: list[_Rows], lead: slice | int) -> tuple[Piece, ...]:
    """If any function names its rows, the others' follow under their own names."""
    if all(None in x.shapes for x in own):
        return ()
    found: dict[tuple[str, Key], list[Positions]] = {}
    for x in sorted(own, key=lambda x: None in x.shapes):
        index = lead, 0 if x.key.is_at_an_end else slice(None), slice(None) if x.key.pairs else 0
        for key, table in _split(x):
            found.setdefault((x.key.name, key), []).append(table[index])
    keys: list[Key] = list(range(len(found)))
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


def _moving(rows: _Rows, lead: slice | int) -> Part:
    """For a receding horizon to move one step on."""
    name = "_costates" if rows.key.name.startswith("dynamics") else "_steps"
    return Part.at(name, rows.table.reshape(*rows.table.shape[:2], -1)[lead])


def _names(rows: _Rows) -> Iterator[Named]:
    owner = "" if rows.key.owner is None else f"agent {rows.key.owner}'s "
    for key, positions in _split(rows):
        text = owner + rows.key.name + ("" if key is None else f"[{key!r}]") + "{}"
        for k, pair in enumerate([f" of agents {i} and {j}" for i, j in rows.key.pairs] or [""]):
            yield Named(text + pair, positions[:, :, k], rows.steps.start)
