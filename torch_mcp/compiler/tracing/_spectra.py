"""Every use of eigenvalues or singular values that has a corner, rewritten in terms of three.

They are the largest value, the sum of the singular values, and `limit - values` as inequalities.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._graph import SPECTRA, Graph, Invocation, Node, Ref, aten, axes, tolerant
from ._promotion import leaves_in
from ._shrinkage import Use

_MOVES = {"reshape", "cat", "stack", "clone", "_to_copy", "unsqueeze", "flip"}
_FOLLOWED = {"abs", "relu", "clamp", "clamp_min", "add", "sub", "rsub", "mul", "div", "neg"}
_EXTREMES = {"amax": True, "max": True, "amin": False, "min": False}
_MARK = 2.0**60  # no constraint has this value by chance


class _Spectrum(NamedTuple):
    """`scale * values + shift`, where the shift is the same along the last dimension."""

    matrix: Tensor
    is_singular: bool
    scale: float = 1.0
    shift: Tensor | float = 0.0
    is_sorted: bool = True  # as PyTorch gives them: eigenvalues rise, and singular values fall
    is_clipped: bool = False  # at zero

    @property
    def shifted(self) -> Tensor:
        """The matrix that has these eigenvalues."""
        eye = torch.eye(self.matrix.shape[-1], dtype=torch.float64)
        shift = torch.as_tensor(self.shift, dtype=torch.float64)
        return self.scale * self.matrix + shift[..., None] * eye

    def end(self, is_top: bool) -> Tensor | None:
        """From the matrix's largest value or its least, with a last dimension of 1."""
        if self.is_singular and not is_top:  # that has no convex corner
            return None
        sign = 1 if is_top else -1
        if self.is_singular:
            largest = torch.linalg.svdvals(self.matrix).select(-1, 0)
        else:
            largest = torch.linalg.eigvalsh(sign * self.matrix).select(-1, -1)
        return sign * self.scale * largest[..., None] + self.shift

    def total(self) -> Tensor:
        if self.is_singular:
            nuclear = torch.linalg.svdvals(self.matrix).sum(-1)[..., None]
            return self.scale * nuclear + min(self.matrix.shape[-2:]) * self.shift
        trace = self.shifted.diagonal(0, -2, -1).sum(-1, True)
        return (trace + _Spectrum(self.shifted, True).total()) / 2 if self.is_clipped else trace

    def as_limit(self) -> Tensor:
        shape = *self.matrix.shape[:-2], 1
        limit = (torch.zeros(shape, dtype=torch.float64) + self.shift).expand(shape)
        values = torch.linalg.svdvals if self.is_singular else torch.linalg.eigvalsh
        found = aten.sub.Tensor(limit, values(-self.scale * self.matrix))
        return found.flip(-1) if self.scale > 0 else found


def has_spectra(graph: Graph) -> bool:
    return bool(_sources(graph))


def _sources(graph: Graph) -> dict[int, Node]:
    """The operations that give the spectra of real matrices, by the index of those."""
    nodes = (node for node in graph.varying_nodes() if node.name in SPECTRA and node.size)
    return {_values_of(n).index: n for n in nodes if n.args[0].dtype == torch.float64}


def in_uses(graph: Graph, example: Sequence[Tensor]) -> Graph:
    """The same costs and constraints, with each of those uses spelled as `list_uses` expects."""
    if not has_spectra(graph):
        return graph
    known: dict[int, _Spectrum] = {}
    matrices = graph.first_arguments(example, SPECTRA)
    is_full = {key: bool(x.triu(1).any() and x.tril(-1).any()) for key, x in matrices.items()}
    sources, limits = _sources(graph), _only_constraining(graph)
    read = {ref.index for ref in leaves_in([graph.outputs, *(n.args for n in graph.nodes)], Ref)}

    def apply(node: Node, call: Invocation) -> object:
        given = [known.get(x.index) if isinstance(x, Ref) else None for x in node.args[:2]]
        if node.name in SPECTRA and _values_of(node).index in sources:
            known[_values_of(node).index] = _spectrum(node, is_full[id(node)], *call.args)
        elif id(node) in limits:
            return node.op(*_with_limits(node.args, call.args, known), **call.keywords)
        elif any(given):
            if changed := _changed(node, call, given):
                known[node.result.index] = changed
            elif given[0] and not any(
                ref.index in read for ref in leaves_in(node.outputs[1:], Ref)
            ):
                found = _reduced(node, call, given[0])
                if found is not None:
                    return found
        return call()

    return graph.rewritten(apply)


def _values_of(node: Node) -> Ref:
    return node.results[SPECTRA[node.name]]


def _spectrum(
    node: Node, is_full: bool, matrix: Tensor, triangle: str = "L", *_: object
) -> _Spectrum:
    """PyTorch reads one triangle of a symmetric matrix, and shares the gradient between the two.
    So does this, unless the other is empty.
    """
    if node.name == "_linalg_svd":
        return _Spectrum(matrix, True)
    matrix = matrix.mT if triangle.upper() == "U" else matrix
    mirrored = matrix.tril() + matrix.tril(-1).mT
    rest = (matrix + matrix.mT) / 2 - mirrored
    return _Spectrum(mirrored + (rest - rest.detach()) if is_full else mirrored, False)


def _only_constraining(graph: Graph) -> set[int]:
    """The nodes, by id, that move values to the constraints and nowhere else."""
    is_used = {ref.index for ref in leaves_in(graph.outputs[0], Ref)}
    found = set()
    for node in reversed(graph.nodes):
        if node.name in _MOVES and node.result.index not in is_used:
            found.add(id(node))
        else:
            is_used.update(ref.index for ref in node.operands)
    return found


def _with_limits(refs: object, args: Any, known: dict[int, _Spectrum]) -> Any:
    if isinstance(refs, tuple | list):
        return type(args)(_with_limits(*pair, known) for pair in zip(refs, args, strict=True))
    x = known.get(refs.index) if isinstance(refs, Ref) else None
    is_limit = x and x.is_sorted and not (x.is_singular and x.scale > 0)
    return x.as_limit() if x and is_limit else args


def _changed(node: Node, call: Invocation, given: list[_Spectrum | None]) -> _Spectrum | None:
    """What an operation on each value makes of them, if it is one that can be followed."""
    own = int(given[0] is None)
    x, name, args = given[own], node.name, call.args
    if x is None or x.is_clipped or call.keywords or name not in _FOLLOWED:
        return None
    other = -1.0 if name == "neg" else args[1 - own] if len(args) == 2 else None
    if node.result.shape != node.args[own].shape:
        return None
    if name in ("abs", "relu") or (
        name.startswith("clamp") and isinstance(other, int | float) and not other
    ):
        found = _Spectrum(x.shifted, name == "abs", is_sorted=False) if not x.is_singular else None
        return found and found._replace(is_clipped=name != "abs")
    if other is None or torch.as_tensor(other).shape[-1:] not in ((), (1,)):
        return None
    if name in ("add", "sub", "rsub"):
        sign = -1.0 if (name, own) in (("sub", 1), ("rsub", 0)) else 1.0
        other = -other if name != "add" and sign > 0 else other
        return x._replace(scale=sign * x.scale, shift=sign * x.shift + other)
    is_scaling = name in ("mul", "neg") or (name, own) == ("div", 0)
    is_known = name == "neg" or not isinstance(node.args[1 - own], Ref)
    if not (is_scaling and is_known and torch.as_tensor(other).numel() == 1):
        return None
    if not 0 < abs(number := float(other)) < math.inf:
        return None
    factor = 1 / number if name == "div" else number
    return x._replace(scale=factor * x.scale, shift=factor * x.shift)


def _reduced(node: Node, call: Invocation, x: _Spectrum) -> object:
    """The operation's result, if it takes an end of the values or their sum."""
    (values, *rest), name = call.args, node.name
    last, count = values.ndim - 1, values.shape[-1]
    if name in ("select", "slice"):
        places = range(count)[rest[1] if name == "select" else slice(*[*rest[1:], None, None][:3])]
        if rest[0] % values.ndim != last or not x.is_sorted:
            return None
        ends = {0: x.is_singular, count - 1: not x.is_singular or count == 1}
        place, *more = places or [None] if isinstance(places, range) else [places]
        found = x.end(ends[place]) if place in ends and not more else None
        return found[..., 0] if found is not None and name == "select" else found
    if name == "linalg_vector_norm":
        is_plain = not x.is_singular or (x.scale > 0 and isinstance(x.shift, float) and not x.shift)
        if rest[:1] not in ([1], [math.inf]) or x.is_clipped or not is_plain:
            return None
        x, name = x if x.is_singular else _Spectrum(x.shifted, True), ("amax", "sum")[rest[0] == 1]
        reduction, rest = (
            getattr(torch, name),
            [axes(values.shape, *rest[1:2] or [None]), *rest[2:3]],
        )
    else:
        reduction = node.op
    dim = rest[0] if rest else None
    if isinstance(dim, Tensor) or name not in (*_EXTREMES, "sum", "mean"):
        return None
    if last not in axes(values.shape, dim) or (x.is_clipped and name in _EXTREMES):
        return None
    found = x.end(_EXTREMES[name] == (x.scale > 0)) if name in _EXTREMES else x.total()
    if found is None:
        return None
    return reduction(found / (count if name == "mean" else 1), *rest, **call.keywords)


class Spectral(NamedTuple):
    """A use of the values that `source` computes."""

    node: Node
    source: Node
    use: Use
    positions: Tensor | None  # of limits, among the constraints


def list_uses(graph: Graph, example: Sequence[Tensor], is_inequality: Tensor) -> list[Spectral]:
    """Of a graph `in_uses`. `is_inequality` has an entry for each constraint, at least."""
    sources, found = _sources(graph), []
    for node in graph.nodes if sources else ():
        operand = node.args[node.op is aten.sub.Tensor] if node.args else None
        if not isinstance(operand, Ref) or not (source := sources.get(operand.index)):
            continue
        is_singular = source.name == "_linalg_svd"
        if node.name == "select" and node.args[1:] == (-1, is_singular - 1):
            found.append(Spectral(node, source, Use.LARGEST, None))
        elif node.name == "sum" and is_singular and node.args[1:] == ([-1],):
            found.append(Spectral(node, source, Use.SUM, None))
        elif node.op is aten.sub.Tensor and _is_limit(graph, node):
            positions = _positions(graph, node, example)
            if positions is not None and is_inequality[positions].all():
                found.append(Spectral(node, source, Use.LIMIT, positions))
    return found


def _is_limit(graph: Graph, node: Node) -> bool:
    users = (n for n in graph.nodes if node.result in n.operands)
    is_uniform = getattr(node.args[0], "shape", None) == (*node.result.shape[:-1], 1)
    return is_uniform and {*map(id, users)} <= _only_constraining(graph)


def _positions(graph: Graph, marked: Node, example: Sequence[Tensor]) -> Tensor | None:
    """Where each of the node's results lands, if each does so once."""
    marks = _MARK * (1 + torch.arange(marked.size, dtype=torch.float64))

    def apply(node: Node, call: Invocation) -> object:
        if node is marked:
            return marks.reshape(node.result.shape)
        return tolerant(node.name, call)()

    hits = marks[:, None] == graph.run(example, apply)[1]
    return hits.int().argmax(1) if (hits.sum(1) == 1).all() else None
