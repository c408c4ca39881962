"""The corners of followers, whose conditions a leader's program has as constraints.

Those conditions jump at a corner, and the helpers of `_lifting.py` would come too late: the leader
must be able to choose the slope. So it becomes one more of the followers' variables,

    abs(d) = s d          max(a, b) = (a + b + s (a - b)) / 2          -1 <= s <= 1 ⟂ -d

which `problems/_leader.py` treats like any other with bounds. A concave corner gets none, since the
leader could then hold a follower on its top.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...problems._base import OPENING, Lagrangian, Problem, Slopes
from ...problems._leader import LedLayout
from ...problems._sparse import SparseMatrix
from ._captured import Captured
from ._corners import has_corners, in_primitives, list_corners, may_have_corner
from ._graph import SPECTRA, Graph, Invocation, Node, aten, tolerant
from ._powers import without_squared_norms
from ._probes import Prober, find_corners
from ._promotion import leaves_in
from ._rounding import arbitrary_slopes, sloped

if TYPE_CHECKING:
    from ._trace import Trace

Entries = dict[Node, Tensor]  # for some corners, the flat positions of the entries with a slope
_NASH = OPENING + "f"


def find_slopes(trace: "Trace", live: list[Tensor]) -> tuple[list[Slopes], list[str]]:
    """With the user's lines where a follower's conditions may still jump."""
    layout, slopes, unmended = trace.layout, list[Slopes](), list[str]()
    if not isinstance(layout, LedLayout) or trace.graphs is None:
        return slopes, unmended
    pairs = zip(trace.terms, trace.graphs, strict=True)
    if not any(has_corners(graph) for term, graph in pairs if term.output in (_NASH, "costs")):
        return slopes, unmended
    followed = layout.moved[torch.tensor(layout.nash.players() != layout.leader)]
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
                size = sum(map(len, entries.values()))
                slopes.append(Slopes(number, places, size, corners.conditions(entries)))
            unmended += corners.unmended(is_followers)
    return slopes, list(dict.fromkeys(unmended))


class _Corners:
    """Those of one of the Nash game's Lagrangians. At each place, `is_followers` marks the own
    variables that followers choose. A corner that those do not move is the leader's.
    """

    def __init__(self, trace: "Trace", k: int, parts: Graph) -> None:
        term = trace.terms[k]
        assert term.lagrangian is not None
        self.own = term.lagrangian.own
        self.written = parts
        self.graph = in_primitives(without_squared_norms(parts.merged()))
        self.inputs = functools.partial(_inputs, trace.problem, trace.live)
        values, *flat = trace.at_first_place(term, *trace.second_example())
        pairs = zip([values, *flat], self.graph.inputs[1:], strict=True)
        self.example = [x.reshape(ref.shape) for x, ref in pairs]
        prober = Prober(term.lagrangian, trace.non_negative(term), trace.masks_and_indices(term))
        found = find_corners(prober, self.graph, smooth=())
        norms = [x for x in found.jumping if x.op is aten.linalg_vector_norm.default]
        may_replay = trace.has_gradient_of(k, self.graph)
        self.sloped = [x for x in found.holding if x not in norms and may_replay]
        self.jumping = [x for x in found.jumping if x in found.holding or x not in norms]

    def entries(self, is_followers: Tensor) -> Entries:
        moved = self._moved(self.graph, is_followers, self.sloped)
        return {x: moved[x].flatten().nonzero()[:, 0] for x in self.sloped if moved[x].any()}

    def unmended(self, is_followers: Tensor) -> list[str]:
        """The lines of all the followers' corners, if one of them may jump and has no slope."""
        left = [x for x in self.jumping if x not in self.sloped]
        left += [x for x in self.graph.nodes if x.name in SPECTRA]
        if not any(x.any() for x in self._moved(self.graph, is_followers, left).values()):
            return []
        suspects = [x for x in self.written.varying_nodes() if x.line and may_have_corner(x)]
        moved = self._moved(self.written, is_followers, suspects)
        return [f"a follower's corner at {x.line}" for x in suspects if moved[x].any()]

    def conditions(self, entries: Entries) -> Callable[..., Tensor]:
        parts = functools.partial(_parts, self.graph, entries, self.inputs)
        return Lagrangian(parts, self.own).conditions

    def _moved(self, graph: Graph, is_followers: Tensor, nodes: list[Node]) -> dict[Node, Tensor]:
        """For each node, the entries of its argument that change with the followers' variables."""
        corners = list_corners(graph)

        def arguments(own: Tensor) -> dict[Node, Tensor]:
            found = {}

            def apply(node: Node, call: Invocation) -> object:
                if node in corners and node.op is not aten.linalg_vector_norm.default:
                    slopes = arbitrary_slopes(node.result.index, node.result.shape)
                    result, found[node] = sloped(node.op, slopes, *call.args)
                    return result  # which, unlike a maximum, hides no change from later corners
                if node in nodes:
                    found[node] = torch.cat([x.flatten() for x in leaves_in(call.args, Tensor)])
                return tolerant(node.name, call)()

            graph.run([own, *self.example], apply)
            return found

        own = self.example[0][: self.own]
        before = arguments(own)
        after = arguments(own + is_followers * arbitrary_slopes(0, own.shape))
        return {node: before[node] != after[node] for node in nodes}


def _inputs(problem: Problem, live: list[Captured], params: Sequence[object]) -> list[object]:
    """What a graph takes after the values."""
    given = (x.entries if isinstance(x, SparseMatrix) else x for x in params)
    return [*(x.reshape(-1) for x in given), *(captured.read(problem) for captured in live)]


def _parts(
    graph: Graph,
    entries: Entries,
    inputs: Callable[[Sequence[object]], list[object]],
    own: Tensor,
    values: Tensor,
    *params: Tensor,
) -> list[Tensor]:
    """The costs, the constraints and the slopes' rows of F."""
    sizes = [len(at) for at in entries.values()]
    plain, *groups = values.split([len(values) - sum(sizes), *sizes])
    slopes = dict(zip(entries, groups, strict=True))
    rows = {}

    def apply(node: Node, call: Invocation) -> object:
        if node not in entries:
            return call()
        at = entries[node]
        args = [x.expand(node.result.shape).flatten() for x in call.args]
        result, rows[node] = sloped(node.op, slopes[node], *(x[at] for x in args))
        if len(at) < node.size:
            result = node.op(*args).index_copy(0, at, result)
        return result.reshape(node.result.shape)

    costs, constraints = graph.run([own, plain, *inputs(params)], apply)
    return [costs, constraints, *(rows[node] for node in entries)]
