"""NaN in an input that the functions test for NaN, and so may mask on purpose.

PyTorch's gradient of `((x - y) ** 2).nansum()` is 0 * NaN, and its `y > 0` hides a NaN. So no
operation gets such an entry. It is replaced by a number, and `_Gaps` follows what that number
reaches. A test gets the NaN back, and a result that still depends on the number becomes NaN.

The gradient of a Lagrangian is not followed: its costs and constraints are.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...problems._base import Term
from ._graph import Graph, Invocation, Node, Ref, axes, record
from ._promotion import as_sequence, leaves_in, map_leaves

if TYPE_CHECKING:
    from ._trace import Trace

_STAND_IN = 0.5  # within the domain of most functions
_TESTS = {"isnan", "nan_to_num", "nansum"}  # besides x == x and x != x, which `isfinite` uses
_CHOICES = {"where": (0, 1, 2), "masked_fill": (1, 2, 0)}  # the condition, and its two branches
# The value of one operand that decides a boolean result.
_DECIDING = {
    **dict.fromkeys(("logical_and", "bitwise_and", "mul"), False),
    **dict.fromkeys(("logical_or", "bitwise_or"), True),
}
_POINTWISE = {"_to_copy", "mse_loss", "huber_loss", "smooth_l1_loss"}  # which PyTorch does not tag
_HIDING = {"sign", "fmax", "fmin", "heaviside", "copysign"}  # they may give a number for NaN
# Operations that move or add entries, with the positions of the arguments that hold those.
_MOVES = {
    **dict.fromkeys(
        """reshape t transpose permute expand select slice squeeze unsqueeze detach cat stack split
        split_with_sizes unbind index gather index_select flip roll diagonal diag_embed repeat tril
        triu unfold cumsum""".split(),
        (0,),
    ),
    **dict.fromkeys(("select_scatter", "slice_scatter", "diagonal_scatter"), (0, 1)),
    **dict.fromkeys(("index_put", "constant_pad_nd"), (0, 2)),
    **dict.fromkeys(("index_add", "index_copy", "scatter", "scatter_add"), (0, 3)),
}
# With the position of `dim`.
_REDUCTIONS = {
    **dict.fromkeys("sum nansum mean prod amax amin max min logsumexp any all var std".split(), 1),
    "linalg_vector_norm": 2,
}
_PRODUCTS = {"dot", "mv", "mm", "bmm", "addmv", "addmm", "baddbmm"}

Masks = dict[int, Tensor]  # by the index of a `Ref`


class _Gaps(NamedTuple):
    """For each value that a stand-in may reach, booleans of its shape."""

    nan: Masks  # PyTorch would have NaN here
    unknown: Masks  # that, or it depends on a NaN in another way, such as a comparison


def allow_missing(trace: "Trace", live: list[Tensor]) -> None:
    """Set a new trace's `may_be_nan`, and rewrite the graphs that read those inputs."""
    if trace.graphs is None:
        return
    trace.may_be_nan = tested = _find_tested(trace, live)
    for k, (term, graph) in enumerate(zip(trace.terms, trace.graphs, strict=True)):
        trace.graphs[k] = _with_stand_ins(graph, [1 + i for i in tested], _gradient_rows(term))
    for k, graph in trace.cornered.items():
        trace.cornered[k] = _with_stand_ins(graph, [2 + i for i in tested], 0)


def _find_tested(trace: "Trace", live: list[Tensor]) -> tuple[int, ...]:
    """Only in what the user wrote: PyTorch's gradients have tests too, as that of `max` does. An
    input that terms read among their values, as they do an initial state, gets no stand-in.
    """
    found = set[int]()
    for k, (term, graph) in enumerate(zip(trace.terms, trace.graphs or (), strict=True)):
        if term.output != "lagged" and any(map(_may_test, graph.nodes)):
            if _gradient_rows(term):
                graph = trace.cornered.get(k) or trace.record_parts(term, live)
            found |= _tested_in(graph.merged(), len(trace.sizes))
    found -= {term.source for term in trace.terms if (term.reads >= trace.size).any()}
    return tuple(sorted(found))


def _with_stand_ins(graph: Graph, tested: Sequence[int], unchecked: int) -> Graph:
    """`tested` counts the graph's own inputs. Its first `unchecked` results never become NaN."""
    if not (chosen := [k for k in tested if graph.inputs_read()[k]]):
        return graph
    graph = graph.merged()

    def function(*given: Tensor) -> list[Tensor]:
        inputs = list(given)
        gaps = _Gaps({}, {})
        for k in chosen:
            index = graph.inputs[k].index
            gaps.nan[index] = gaps.unknown[index] = inputs[k].isnan()
            inputs[k] = inputs[k].masked_fill(gaps.nan[index], _STAND_IN)
        results = graph.run(inputs, functools.partial(_follow, gaps))
        for k, ref in enumerate(graph.outputs):
            if isinstance(ref, Ref) and ref.index in gaps.unknown:
                is_checked = torch.arange(ref.shape.numel()).view(ref.shape) >= unchecked
                is_lost = gaps.unknown[ref.index] & is_checked
                zeros = torch.zeros(ref.shape, dtype=ref.dtype)
                results[k] = results[k] + zeros.masked_fill(is_lost, torch.nan)
        return results

    return record(function, graph.inputs, keeps_detach=True).merged()


def _gradient_rows(term: Term) -> int:
    """How many of its first results are derivatives of what other results or terms give."""
    if term.output == "lagged":
        return term.writes.shape[1]
    return term.lagrangian.own if term.lagrangian and term.output != "costs" else 0


def _may_test(node: Node) -> bool:
    return node.name in _TESTS or (node.name in ("eq", "ne") and len(node.operands) == 2)


def _is_test(node: Node) -> bool:
    return _may_test(node) and len(set(node.operands)) == 1


def _tested_in(graph: Graph, count: int) -> set[int]:
    """Which of its last `count` inputs reach a test, or a branch that a test chooses."""
    inputs = graph.inputs[len(graph.inputs) - count :]
    sources = {ref.index: {i} for i, ref in enumerate(inputs)}
    verdicts = set[int]()  # the booleans that come from a test
    found = set[int]()
    for node in graph.nodes:
        own = set[int]().union(*(sources.get(ref.index, ()) for ref in node.operands))
        sources |= {ref.index: own for ref in node.results}
        if _is_test(node) or node.reads(verdicts):
            verdicts.update(ref.index for ref in node.results if ref.dtype == torch.bool)
        if _is_test(node) or (node.name in _CHOICES and node.reads(verdicts)):
            found |= own
    return found


def _follow(gaps: _Gaps, node: Node, call: Invocation) -> object:
    """The node's results. Their gaps are noted."""
    if not node.reads(gaps.unknown):
        return call()
    nan, unknown = (
        {ref.index: masks[ref.index] for ref in node.operands if ref.index in masks}
        for masks in gaps
    )
    if _is_test(node) and nan:
        index, is_nan = nan.popitem()
        restored = call.args[0].masked_fill(is_nan, torch.nan)
        args = [restored if x is call.args[0] else x for x in call.args]
        call = functools.partial(call.func, *args, **call.keywords)
        unknown[index] = unknown[index] & ~is_nan
    spread = _rule(node, unknown)
    for ref, mask in _by_result(node, spread(node, call, unknown)):
        gaps.unknown[ref.index] = mask & ~_is_decided(node, call, unknown)
    keeps_nan = spread is not _everywhere and node.name not in _HIDING
    if nan and keeps_nan:
        for ref, mask in _by_result(node, spread(node, call, nan)):
            if ref.dtype.is_floating_point:
                gaps.nan[ref.index] = mask & ~_is_in_doubt(node, unknown)
    return call()


def _by_result(node: Node, masks: Tensor | Sequence[Tensor]) -> list[tuple[Ref, Tensor]]:
    each = [masks] * len(node.outputs) if isinstance(masks, Tensor) else masks
    pairs = zip(node.outputs, each, strict=True)
    return [(ref, mask.expand(ref.shape)) for ref, mask in pairs if ref]


def _rule(
    node: Node, masks: Masks
) -> Callable[[Node, Invocation, Masks], Tensor | Sequence[Tensor]]:
    """What finds the results that the masked entries of the operands reach."""
    if node.name in _CHOICES:
        return _chosen
    if node.name in _MOVES and node.kwargs.keys() <= {"dtype"}:
        indices = [x for k, x in enumerate(node.args) if k not in _MOVES[node.name]]
        is_known = all(ref.index not in masks for ref in leaves_in(indices, Ref))
        return _moved if is_known else _everywhere
    if node.name in _POINTWISE or torch.Tag.pointwise in getattr(node.op, "tags", ()):
        return _pointwise
    if node.name in _REDUCTIONS:
        return _reduced
    return _multiplied if node.name in _PRODUCTS else _everywhere


def _chosen(node: Node, call: Invocation, masks: Masks) -> Tensor:
    own, if_true, if_false = (_mask_of(node.args[k], masks) for k in _CHOICES[node.name])
    condition = call.args[_CHOICES[node.name][0]]
    return own | (condition & if_true) | (~condition & if_false)


def _moved(node: Node, call: Invocation, masks: Masks) -> list[Tensor]:
    def counts(item: object) -> object:
        return _mask_of(item, masks).double() if isinstance(item, Ref | Tensor) else 0

    args = [
        map_leaves(counts, traced) if k in _MOVES[node.name] else given
        for k, (traced, given) in enumerate(zip(node.args, call.args, strict=True))
    ]
    return [x > 0 for x in as_sequence(call.func(*args))]


def _pointwise(node: Node, call: Invocation, masks: Masks) -> Tensor:
    """A loss may also add its entries up."""
    found = _either(masks.values())
    return found if node.results[0].shape else found.any()


def _reduced(node: Node, call: Invocation, masks: Masks) -> Tensor:
    (mask,) = masks.values()
    position = _REDUCTIONS[node.name]
    dim = node.args[position] if position < len(node.args) else None
    return (mask.double().sum(axes(mask.shape, dim)) > 0).reshape(node.results[0].shape)


def _multiplied(node: Node, call: Invocation, masks: Masks) -> Tensor:
    *added, left, right = (_mask_of(x, masks) for x in node.args)
    if right.dim() == 1:
        return _either([*added, left.any(-1), right.any()])
    return _either([*added, left.any(-1, keepdim=True), right.any(-2, keepdim=True)])


def _everywhere(node: Node, call: Invocation, masks: Masks) -> Tensor:
    """For an operation with no rule. It errs towards refusing an instance."""
    return _either(mask.any() for mask in masks.values())


def _is_decided(node: Node, call: Invocation, unknown: Masks) -> Tensor:
    """Where a known operand settles the result, as in `y.isfinite() & (y > 0)`."""
    if node.name not in _DECIDING or node.result.dtype != torch.bool:
        return torch.tensor(False)
    pairs = zip(node.args, map(torch.as_tensor, call.args), strict=True)
    return _either((x.bool() == _DECIDING[node.name]) & ~_mask_of(ref, unknown) for ref, x in pairs)


def _is_in_doubt(node: Node, unknown: Masks) -> Tensor:
    """Where it is not known which branch PyTorch would take."""
    return _mask_of(node.args[_CHOICES[node.name][0]] if node.name in _CHOICES else None, unknown)


def _mask_of(item: object, masks: Masks) -> Tensor:
    if isinstance(item, Ref) and item.index in masks:
        return masks[item.index]
    return torch.zeros(getattr(item, "shape", ()), dtype=torch.bool)


def _either(masks: Iterable[Tensor]) -> Tensor:
    return functools.reduce(operator.or_, masks)
