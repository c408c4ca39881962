"""The corners of followers, whose conditions a leader's program has as constraints.

Those conditions jump at a corner, so its slope becomes one more of the followers' variables. Every
corner is that of some |d|, as max(a, b) = (a + b + |a - b|) / 2. With w the slope of the followers'
Lagrangian by |d|, its slope t by d replaces w sign(d) in their conditions, and

    min(t + w, max(t - w, -d)) = 0     where w >= 0, which is -w <= t <= w ⟂ -d
    t - w sign(d) = 0                  where w < 0, since no follower rests on a concave corner

These are constraints of the leader, whose corners `_lifting.py` lifts. With t / w as the variable,
a corner of no weight, such as one that a larger maximum hides, would give the leader false minima.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...compat._transforms import gradients
from ...problems._base import OPENING, Lagrangian, Slopes
from ...problems._leader import LedLayout
from ...problems._sparse import SparseMatrix
from ._corners import has_corners, in_primitives, list_corners, may_have_corner
from ._graph import SPECTRA, Graph, Invocation, Node, aten, tolerant
from ._powers import without_squared_norms
from ._probes import Prober, find_corners
from ._promotion import leaves_in
from ._rounding import arbitrary_slopes

if TYPE_CHECKING:
    from ._trace import Trace

_NASH = OPENING + "f"
_NORM = aten.linalg_vector_norm.default
_NO_WEIGHT = 1e-12  # rounding error must not make a hidden corner concave
_ON_CORNER = 1e-8


def find_slopes(trace: "Trace", live: list[Tensor]) -> tuple[list[Slopes], list[str]]:
    """With the user's lines at which a follower's conditions may still jump."""
    layout = trace.layout
    if not isinstance(layout, LedLayout) or trace.graphs is None:
        return [], []
    pairs = zip(trace.terms, trace.graphs, strict=True)
    if not any(has_corners(graph) for term, graph in pairs if term.output in (_NASH, "costs")):
        return [], []
    slopes: list[Slopes] = []
    unmended: list[str] = []
    followed = layout.moved[torch.tensor(layout.nash.players() != layout.leader)]
    readers = [functools.partial(captured.read, trace.problem) for captured in trace.live]
    nash = [(k, term) for k, term in enumerate(trace.terms) if term.output == _NASH]
    for number, (k, term) in enumerate(nash):
        assert term.lagrangian is not None
        are_followers = torch.isin(term.writes[:, : term.lagrangian.own], followed)
        if not (are_followers.any() and has_corners(parts := trace.record_parts(term, live))):
            continue
        corners = _Corners(trace, k, parts)
        for is_followers in are_followers.unique(dim=0):
            places = (are_followers == is_followers).all(1).nonzero()[:, 0]
            if entries := corners.entries(is_followers):
                conditions = _Conditions(term.lagrangian, corners.graph, entries, readers)
                slopes.append(Slopes(number, places, sum(map(len, entries.values())), conditions))
            unmended += corners.unmended(is_followers)
    return slopes, list(dict.fromkeys(unmended))


class _Corners:
    """Those of one of the Nash game's Lagrangians. At a place, `is_followers` marks the own
    variables that followers choose. A corner that those do not move is the leader's.
    """

    def __init__(self, trace: "Trace", k: int, parts: Graph) -> None:
        term = trace.terms[k]
        assert term.lagrangian is not None
        self.written = parts
        self.graph = in_primitives(without_squared_norms(parts.merged()))
        example = trace.at_first_place(term, *trace.second_example())
        pairs = zip([example[0][: term.lagrangian.own], *example], parts.inputs, strict=True)
        self.example = [x.reshape(ref.shape) for x, ref in pairs]
        prober = Prober(term.lagrangian, trace.non_negative(term), trace.masks_and_indices(term))
        _, holding, concave = find_corners(prober, self.graph, smooth=())
        may_replay = trace.has_gradient_of(k, self.graph)
        wanting = [x for x in holding if x.op is not _NORM and may_replay]
        self.sloped = self._apart_from(wanting, concave)
        # A norm that holds no minimum, as a least distance, is never at its apex.
        met = [x for x in list_corners(self.graph) if x.op is not _NORM or x in holding]
        self.others = [x for x in met if x not in self.sloped]
        self.others += [x for x in self.graph.nodes if x.name in SPECTRA]

    def entries(self, is_followers: Tensor) -> dict[Node, Tensor]:
        """For each corner that gets slopes, their flat positions."""
        moved = self._moved(self.graph, self.sloped, is_followers)
        return {node: x.flatten().nonzero()[:, 0] for node, x in moved.items()}

    def unmended(self, is_followers: Tensor) -> list[str]:
        """The lines of all the followers' corners, if one of them gets no slope."""
        if not self._moved(self.graph, self.others, is_followers):
            return []
        suspects = [x for x in self.written.varying_nodes() if x.line and may_have_corner(x)]
        moved = self._moved(self.written, suspects, is_followers)
        return [f"the gradient of a follower's {x.name.strip('_')} at {x.line}" for x in moved]

    def _moved(self, graph: Graph, nodes: list[Node], is_followers: Tensor) -> dict[Node, Tensor]:
        """The nodes whose argument changes with the followers' variables, and in which entries."""
        before, after = (self._arguments(graph, nodes, x) for x in (False, is_followers))
        changes = {node: before[node] != after[node] for node in nodes}
        return {node: x for node, x in changes.items() if x.any()}

    def _apart_from(self, nodes: list[Node], concave: list[Node]) -> list[Node]:
        """Those whose d is no multiple of another, concave corner's. The two may cancel, as in a
        softplus written with relu and abs, and a slope for one would then invent a corner.
        """
        before, after = (self._arguments(self.graph, nodes + concave, x) for x in (False, True))
        ratios = {x: (after[x] / before[x])[after[x] != before[x]].float() for x in nodes + concave}

        def is_apart(node: Node) -> bool:
            others = (x for x in concave if x is not node and x.op is not _NORM)
            return not any(torch.isin(ratios[node], ratios[x]).any() for x in others)

        return list(filter(is_apart, nodes))

    def _arguments(
        self, graph: Graph, nodes: list[Node], is_shifted: Tensor | bool
    ) -> dict[Node, Tensor]:
        """Of these nodes at the example, with some of the own variables shifted. Corners are made
        linear, so that none hides a change from a later one.
        """
        corners = [x for x in list_corners(graph) if x.op is not _NORM]
        found = {}

        def apply(node: Node, call: Invocation) -> object:
            if node in corners:
                mean, found[node], factor = _split(node, call.args)
                return mean + factor * arbitrary_slopes(node.result.index, mean.shape) * found[node]
            if node in nodes:
                found[node] = torch.cat([x.flatten() for x in leaves_in(call.args, Tensor)])
            return tolerant(node.name, call)()

        own, *rest = self.example
        graph.run([own + is_shifted * arbitrary_slopes(0, own.shape), *rest], apply)
        return found


def _split(node: Node, args: Sequence[Tensor]) -> tuple[Tensor, Tensor, float]:
    """The corner as mean + factor |d|. Returns the mean, d and the factor."""
    if node.op is aten.abs.default:
        return torch.zeros_like(args[0]), args[0], 1.0
    a, b = args
    return 0.5 * (a + b), a - b, 0.5 if node.op is aten.maximum.default else -0.5


@dataclass(frozen=True, eq=False)
class _Conditions:
    """A term's function, whose values end with the slopes t, and whose results with their rows."""

    lagrangian: Lagrangian
    graph: Graph  # of its parts
    entries: dict[Node, Tensor]
    readers: Sequence[Callable[[], Tensor | None]]  # of the live tensors

    def __call__(self, given: Tensor, *params: Tensor | SparseMatrix) -> Tensor:
        sizes = [len(at) for at in self.entries.values()]
        values, *slopes = given.split([len(given) - sum(sizes), *sizes])
        flat = (x.entries if isinstance(x, SparseMatrix) else x.reshape(-1) for x in params)
        inputs = [values, *flat, *(read() for read in self.readers)]
        own = values[: self.lagrangian.own]
        held: dict[Node, Invocation] = {}
        self.graph.run([own, *inputs], lambda node, call: held.setdefault(node, call)())

        def total(own: Tensor, *nudges: Tensor) -> tuple[Tensor, Tensor]:
            """Each |d| is held at its value and nudged, and t d stands in for its gradient."""
            added = dict(zip(self.entries, zip(slopes, nudges, strict=True), strict=True))
            works = []

            def apply(node: Node, call: Invocation) -> object:
                if node not in added:
                    return call()
                slope, nudge = added[node]
                mean, d, factor = _split(node, call.args)
                works.append((slope * d.flatten()[self.entries[node]]).sum())
                return held[node]() + (mean - _split(node, held[node].args)[0]) + factor * nudge

            costs, constraints = self.graph.run([own, *inputs], apply)
            return self.lagrangian.total(costs, constraints, values) + sum(works), constraints

        zeros = (values.new_zeros(node.result.shape) for node in self.entries)
        gradient, *weights, constraints = gradients(total, own, *zeros)
        rows = []
        for (node, at), slope, weight in zip(self.entries.items(), slopes, weights, strict=True):
            _, d, _ = _split(node, held[node].args)
            rows.append(_equation(slope, d.flatten()[at], weight.flatten()[at]))
        return torch.cat([gradient, constraints, *rows])


def _equation(t: Tensor, d: Tensor, w: Tensor) -> Tensor:
    """A start that lacks t has it at zero, which within w of a corner would choose the piece d = 0.
    Moving d away by w chooses its own side instead, and adds or removes no root.
    """
    is_unset = (t == 0) & (d * d > _ON_CORNER**2)
    far = d + torch.where(is_unset, w * d.sign(), 0.0)
    convex = torch.minimum(t + w, torch.maximum(t - w, -far))
    return torch.where(w < -_NO_WEIGHT, t - w * d.sign(), convex)
