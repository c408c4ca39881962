"""A warning of smooth costs of a length whose gradient the problem takes for itself."""

import torch
from torch import Tensor

from ....problems._base import Lagrangian, Term
from .._corners import has_corners, in_primitives, list_corners
from .._graph import Graph, record
from .._powers import without_squared_norms
from .._probes import Prober
from .._trace import CPU, Trace
from ._smoothness import find_smooth

_UNMENDED = (
    "A cost is a smooth function of a norm or an abs, under information='feedback' or for a "
    "follower. Where that length is zero at the solution, the solution's gradient may be wrong. "
    "Write the cost as a function of v @ v, as docs/corners.md shows."
)


def doubt_of_apexes(trace: Trace) -> str:
    """The warning, if there is such a cost."""
    for term, graph in zip(trace.terms, trace.graphs or (), strict=False):
        is_followers = trace.layout.leader is not None and term.lagrangian is None
        is_exposed = term.output == "costs" and (is_followers or trace.lagged_count)
        if is_exposed and has_corners(graph) and _has_smooth_length(trace, term, graph):
            return _UNMENDED
    return ""


def _has_smooth_length(trace: Trace, term: Term, graph: Graph) -> bool:
    paid = (term.writes >= 0).any(0).nonzero()[:, 0]
    plainer = without_squared_norms(graph.merged())

    def parts(own: Tensor, _: Tensor, *inputs: Tensor) -> list[Tensor]:
        return [plainer.replay([own, *inputs], CPU)[0][paid], own[:0]]

    costs = in_primitives(record(parts, [graph.inputs[0], *graph.inputs]))
    width = term.reads.shape[1]
    fixed = trace.masks_and_indices(term)
    prober = Prober(Lagrangian(parts, width), torch.zeros(width, dtype=torch.bool), fixed)
    return bool(find_smooth(prober, costs, list_corners(costs)))
