"""Making each corner's slope a variable, with a complementarity condition of its own.

The gradient is taken again for that, so this also marks the Lagrangian's wide linear maps.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...problems._base import Lagrangian, Term
from . import _rounding
from ._corners import aten, in_primitives, list_corners
from ._graph import Graph, Node, Ref, record
from ._helpers import GUESS, LOWER, UPPER, Helpers
from ._jumps import not_lifted
from ._marks import LEAST_VARIABLES, curved_maps, marked
from ._powers import without_squared_norms
from ._probes import find_corners
from ._roles import Role
from ._trace import CPU, Trace, agree


def lift_corners(trace: Trace) -> Trace:
    """The trace with helpers for its corners, or itself if it needs no change."""
    probed = [_Corners(trace, k) for k in trace.cornered]
    found = {corners.lagrangian: corners for corners in probed if corners.is_rewritten}
    if not found:
        return trace
    lifted, places = copy.copy(trace), {}
    lifted.original = trace
    for lagrangian, corners in found.items():
        count, first = len(corners.reads), lifted.size
        lifted.helpers = lifted.helpers.followed_by(*[corners.helpers] * count)
        places[lagrangian] = torch.arange(first, lifted.size).reshape(count, corners.count)
    if added := lifted.size - trace.size:
        lifted.corners = "convex" if all(corners.is_convex for corners in probed) else "mixed"
    tails = {"lower": LOWER, "upper": UPPER, "guess": GUESS}

    def shifted(reads: Tensor) -> Tensor:  # past z lies a parameter
        return reads.where(reads < trace.size, reads + added)

    lifted.terms, lifted.graphs = [], []
    for term, graph in zip(trace.terms, trace.graphs or (), strict=True):
        term = replace(term, reads=shifted(term.reads))
        if term.lagrangian in found:
            corners, own = found[term.lagrangian], places[term.lagrangian]
            term = replace(
                term,
                reads=torch.cat([shifted(corners.reads), own], 1),
                writes=torch.cat([term.writes, own], 1) if term.output == "f" else term.writes,
                mirrors=term.mirrors and not corners.count,
                helpers=corners.count,
            )
            graph = corners.graph_of(term)
        elif added and term.steps is None and term.output in tails:
            term = replace(term, writes=torch.arange(lifted.size)[None])
            graph = _extended(graph, torch.tensor(tails[term.output][lifted.helpers.role[-added:]]))
        lifted.terms.append(term)
        lifted.graphs.append(graph)
    return lifted


def _extended(graph: Graph, tail: Tensor) -> Graph:
    return record(lambda *x: [torch.cat([graph.replay(x, CPU)[0], tail])], graph.inputs)


class _Corners:
    """Those of one Lagrangian. If any can hold a minimum, all that jump are lifted, since a concave
    one may cancel a convex. The helpers at one place are the width, then each corner's.
    """

    def __init__(self, trace: Trace, k: int) -> None:
        term, graph = trace.terms[k], trace.cornered[k].merged()
        assert term.lagrangian is not None
        self.lagrangian: Lagrangian = term.lagrangian
        self.reads, plainer = term.reads, without_squared_norms(graph)
        self.graph = in_primitives(plainer)
        example = trace.at_first_place(term, *trace.second_example())
        names = enumerate(trace.problem.params)
        fixed = {i: example[1 + i] for i, name in names if name in trace.kinds}
        non_negative = torch.zeros_like(term.reads[0], dtype=torch.bool)
        for part in trace.layout.parts:
            if part.name.endswith("inequality_multipliers"):
                non_negative |= (part.start <= term.reads[0]) & (term.reads[0] < part.stop)
        found = find_corners(self.graph, self.lagrangian, non_negative, fixed)
        self.nodes, self.is_convex = found.jumping if found.can_hold else [], found.is_convex
        may_hide = trace.hides and term.steps is None and self.lagrangian.own >= LEAST_VARIABLES
        maps = curved_maps(self.graph) if may_hide else []
        self.tags = {id(node): tag for tag, node in enumerate(maps, 1)}
        self.is_rewritten = bool(found.jumping or maps) or plainer is not graph
        if self.is_rewritten and trace.stops_gradient:
            self.is_rewritten = self._has_same_gradient(example, trace.replay(k, *example))
            if not self.is_rewritten and found.jumping:
                trace.jumps.append(not_lifted("no_grad or a hook alters a gradient"))
        blocks = [Helpers.alike(Role.WIDTH, int(bool(self.nodes))), *map(_helpers_of, self.nodes)]
        self.helpers, self.sizes = blocks[0].followed_by(*blocks[1:]), [len(b.role) for b in blocks]
        self.count = sum(self.sizes)

    def graph_of(self, term: Term) -> Graph:
        values = Ref(0, term.reads.shape[1:], torch.float64)
        function = self._conditions if term.output == "f" else self._costs
        return record(function, [values, *self.graph.inputs[2:]])

    def _has_same_gradient(self, example: list[Tensor], expected: Tensor) -> bool:
        """A graph records `detach`, but not `no_grad` or a hook."""
        pairs = zip(example, self.graph.inputs[1:], strict=True)
        replayed = replace(self.lagrangian, parts=lambda *x: self.graph.replay(x, CPU))
        return agree(replayed.conditions(*(x.reshape(ref.shape) for x, ref in pairs)), expected)

    def _costs(self, values: Tensor, *inputs: Tensor) -> list[Tensor]:
        return self._parts(values[: self.lagrangian.own], values, *inputs)[:1]

    def _conditions(self, values: Tensor, *inputs: Tensor) -> list[Tensor]:
        return [replace(self.lagrangian, parts=self._parts).conditions(values, *inputs)]

    def _parts(self, own: Tensor, values: Tensor, *inputs: Tensor) -> list[Tensor]:
        """The costs, the constraints and the helpers' rows of F."""
        plain, width, *blocks = values.split([len(values) - self.count, *self.sizes])
        helpers = {id(node): block for node, block in zip(self.nodes, blocks, strict=True)}
        corners = {id(node) for node in list_corners(self.graph)}
        rows = [torch.full(width.shape, 0.5, dtype=torch.float64)]

        def apply(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if id(node) in helpers:
                result, conditions = _rounding.lifted(node.op, width[0], helpers[id(node)], *args)
                rows.append(conditions)
                return result
            if id(node) in corners:
                return _rounding.unlifted(node.op, node.result.index, *args)
            result = node.op(*args, **kwargs)
            return marked(result, self.tags[id(node)]) if id(node) in self.tags else result

        return [*self.graph.run([own, plain, *inputs], apply), *rows]


def _helpers_of(node: Node) -> Helpers:
    if node.op is not aten.linalg_vector_norm.default:
        return Helpers.alike(Role.SLOPE, node.size)
    count, length = node.args[0].shape
    lengths = count * length + np.arange(count)
    role = np.repeat([Role.DIRECTION, Role.LENGTH], [count * length, count])
    return Helpers(role, np.r_[lengths.repeat(length), lengths])
