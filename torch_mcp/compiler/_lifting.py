"""Making each corner's slope a variable, with a complementarity condition of its own.

Only the Lagrangian's gradient reads a slope. Values keep their formulas, rounded over a width
that is a variable too, so a network's layers still see only the few variables that feed it.
"""

import copy
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._gradients import gradients
from .._status import Role
from ..problems._base import Lagrangian, Term
from ._corners import aten, in_primitives
from ._graph import Graph, Node, Ref, record
from ._helpers import GUESS, LOWER, UPPER, Helpers
from ._powers import without_squared_norms
from ._probes import find_corners
from ._trace import CPU, Trace, agree


def lift_corners(trace: Trace) -> Trace:
    """The trace with helpers for its corners, or itself if it needs none."""
    probed = {k: _Corners(trace, k) for k in trace.cornered}
    found = {k: corners for k, corners in probed.items() if corners.is_rewritten}
    if not found:
        return trace
    assert trace.graphs is not None
    lifted, (role, centre) = copy.copy(trace), trace.helpers
    places = {}
    for k, corners in found.items():
        count = len(trace.terms[k].reads)
        own = len(role) + np.arange(count * len(corners.role)).reshape(count, len(corners.role))
        role, centre = (
            np.r_[role, np.tile(corners.role, count)],
            np.r_[centre, own[:, corners.centre].ravel()],
        )
        places[k] = torch.from_numpy(own)
    lifted.original, lifted.helpers = trace, Helpers(role, centre)
    if len(role) > trace.size:
        lifted.corners = "convex" if all(x.is_convex for x in probed.values()) else "mixed"
    tails = {"lower": LOWER[role], "upper": UPPER[role], "guess": GUESS[role]}
    sources = {trace.terms[k].lagrangian: k for k in found}
    lifted.terms, lifted.graphs = [], []
    for term, graph in zip(trace.terms, trace.graphs, strict=True):
        k = sources.get(term.lagrangian)
        reads = term.reads if k is None else trace.terms[k].reads
        term = replace(term, reads=reads.where(reads < trace.size, reads + len(role) - trace.size))
        if k is not None:
            mirrors = term.mirrors and not found[k].nodes
            term = replace(term, reads=torch.cat([term.reads, places[k]], 1), mirrors=mirrors)
            if term.output == "f":
                term = replace(term, writes=torch.cat([term.writes, places[k]], 1))
            term, graph = replace(term, helpers=places[k].shape[1]), found[k].lifted(term)
        elif term.steps is None and term.output in tails:
            term = replace(term, writes=torch.arange(len(role))[None])
            graph = _extended(graph, torch.from_numpy(tails[term.output][trace.size :]))
        lifted.terms.append(term)
        lifted.graphs.append(graph)
    return lifted


def _extended(graph: Graph, tail: Tensor) -> Graph:
    return record(lambda *x: [torch.cat([graph.replay(x, CPU)[0], tail])], graph.inputs)


class _Corners:
    """Those of one term. Its helpers at one place are the width, then each corner's."""

    def __init__(self, trace: Trace, k: int) -> None:
        term, graph = trace.terms[k], trace.cornered[k].merged()
        plainer = without_squared_norms(graph)
        self.graph = in_primitives(plainer)
        assert term.lagrangian is not None
        self.lagrangian: Lagrangian = term.lagrangian
        example = trace.at_first_place(term, *trace.second_example())
        fixed = {
            i: example[1 + i] for i, name in enumerate(trace.problem.params) if name in trace.kinds
        }
        non_negative = torch.zeros_like(term.reads[0], dtype=torch.bool)
        for part in trace.layout.parts:
            if part.name.endswith("inequality_multipliers"):
                non_negative |= (part.start <= term.reads[0]) & (term.reads[0] < part.stop)
        self.nodes, self.is_convex = find_corners(self.graph, self.lagrangian, non_negative, fixed)
        self.is_rewritten = bool(self.nodes) or plainer is not graph
        if self.is_rewritten and trace.stops_gradient:
            self.is_rewritten = self._has_same_gradient(trace, k, example)
        self.sizes = [int(bool(self.nodes))]
        role, centre = [np.full(self.sizes, Role.WIDTH)], [np.zeros(self.sizes, dtype=np.int64)]
        for node in self.nodes:
            count, first = node.size, sum(self.sizes)
            if node.op is aten.linalg_vector_norm.default:
                entries, lengths = node.args[0].shape.numel(), np.arange(count)
                role.append(np.repeat([Role.DIRECTION, Role.LENGTH], [entries, count]))
                centre.append(first + entries + np.r_[lengths.repeat(entries // count), lengths])
            else:
                role.append(np.full(count, Role.SLOPE))
                centre.append(first + np.arange(count))
            self.sizes.append(len(role[-1]))
        self.role, self.centre = np.concatenate(role), np.concatenate(centre)

    def lifted(self, term: Term) -> Graph:
        values = Ref(0, term.reads.shape[1:], torch.float64)
        function = self._conditions if term.output == "f" else self._costs
        return record(function, [values, *self.graph.inputs[2:]])

    def _has_same_gradient(self, trace: Trace, k: int, example: list[Tensor]) -> bool:
        """A graph records `detach`, but not `no_grad` or a hook."""
        inputs = [
            x.reshape(ref.shape) for x, ref in zip(example, self.graph.inputs[1:], strict=True)
        ]
        replayed = replace(self.lagrangian, parts=lambda *x: self.graph.replay(x, CPU))
        return agree(replayed.conditions(*inputs), trace.replay(k, *example))

    def _costs(self, values: Tensor, *inputs: Tensor) -> list[Tensor]:
        return self._parts(values, inputs, values[: self.lagrangian.own])[:1]

    def _conditions(self, values: Tensor, *inputs: Tensor) -> list[Tensor]:
        def total(own: Tensor) -> tuple[Tensor, ...]:
            costs, constraints, *rows = self._parts(values, inputs, own)
            return self.lagrangian.total(costs, constraints, values), constraints, *rows

        return [torch.cat(gradients(total, values[: self.lagrangian.own]))]

    def _parts(self, values: Tensor, inputs: Sequence[Tensor], own: Tensor) -> list[Tensor]:
        """The costs, the constraints and the helpers' rows of F."""
        plain, width, *blocks = values.split([len(values) - len(self.role), *self.sizes])
        helpers = {id(node): block for node, block in zip(self.nodes, blocks, strict=True)}
        varying = set(map(id, self.graph.varying_nodes()))
        rows = [torch.full(width.shape, 0.5, dtype=torch.float64)]

        def apply(node: Node, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if id(node) not in helpers:
                is_norm = node.op is aten.linalg_vector_norm.default and id(node) in varying
                return _plain_norm(args[0]) if is_norm else node.op(*args, **kwargs)
            value, tangent, equations = _RULES[node.op](width[0], helpers[id(node)], *args)
            rows.append(equations.flatten())
            return value + (tangent - tangent.detach())

        return [*self.graph.run([own, plain, *inputs], apply), *rows]


# Each rule takes the width, its helpers and the operation's arguments. It returns the value, which
# has no gradient; something whose gradient is the corner's; and the helpers' rows of F. At zero
# width the value is that of the piece which the helpers choose, and so smooth across the corner.
Lifted = tuple[Tensor, Tensor, Tensor]


def _abs(width: Tensor, slopes: Tensor, x: Tensor) -> Lifted:
    """Rounding keeps zero at zero, so that a small ball stays within reach."""
    slopes, fixed = slopes.reshape(x.shape), x.detach()
    rounded = fixed * fixed / (_hypot(fixed * fixed, width) + width)
    return rounded.where(width > 0, _frozen(slopes) * fixed), slopes * x, -x


def _extreme(sign: float, width: Tensor, slopes: Tensor, a: Tensor, b: Tensor) -> Lifted:
    """As the true value and an excess, since the loser may be so large as to swamp a sum."""
    gap, choose = a - b, torch.maximum if sign > 0 else torch.minimum
    slopes, fixed = slopes.reshape(gap.shape), gap.detach()
    excess = width * width / (_hypot(fixed * fixed, width) + fixed.abs())
    excess = excess.where(width > 0, _frozen(slopes) * fixed - fixed.abs())
    value = choose(a.detach(), b.detach()) + 0.5 * sign * excess
    return value, 0.5 * (a + b + sign * slopes * gap), -gap


def _norm(width: Tensor, helpers: Tensor, v: Tensor, *_: Any) -> Lifted:
    directions, lengths = helpers.split([v.numel(), len(v)])
    directions, fixed = directions.reshape(v.shape), v.detach()
    squares = fixed.square().sum(1)
    is_apex = (width == 0) & (lengths * squares == 0)
    rounded = squares / ((squares + width * width).where(~is_apex, 1.0).sqrt() + width)
    value = torch.where(is_apex, (_frozen(directions) * fixed).sum(1), rounded)
    rows = (lengths[:, None] * directions - v).flatten(), 0.5 - 0.5 * directions.square().sum(1)
    return value, (directions * v).sum(1), torch.cat(rows)


def _plain_norm(v: Tensor) -> Tensor:
    """With finite derivatives at zero, where a `relu` may hold its argument."""
    squares = v.square().sum(1)
    return squares.where(squares != 0, 1.0).sqrt().where(squares != 0, 0.0)


def _hypot(squares: Tensor, width: Tensor) -> Tensor:
    """At zero width the result is unused, but must have a finite derivative."""
    return (squares + (width * width).where(width > 0, 1.0)).sqrt()


def _frozen(x: Tensor) -> Tensor:
    """Much the same number, with no derivative."""
    return (x * 2.0**60).floor() * 2.0**-60


_RULES = {
    aten.abs.default: _abs,
    aten.maximum.default: functools.partial(_extreme, 1.0),
    aten.minimum.default: functools.partial(_extreme, -1.0),
    aten.linalg_vector_norm.default: _norm,
}
