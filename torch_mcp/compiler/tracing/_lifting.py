"""Making each corner's slope a variable, with a complementarity condition of its own.

The gradient is taken again for that, so this also marks the Lagrangian's wide linear maps.
"""

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...compat._transforms import gradients
from ...problems._base import Lagrangian, Term
from . import _rounding, _shrinkage
from ._corners import in_primitives, list_corners
from ._graph import Graph, Invocation, Node, Ref, aten, record
from ._helpers import GUESS, LOWER, UPPER, Helpers
from ._jumps import not_lifted
from ._marks import LEAST_VARIABLES, curved_maps, marked, with_one_twin
from ._powers import without_squared_norms
from ._probes import Findings, Prober, find_corners
from ._roles import Role
from ._shrinkage import Block, Use, shrink
from ._sides import crossable, fenced
from ._spectra import in_uses, list_uses
from ._trace import CPU, Trace
from .apexes import _mending
from .apexes._guards import without_cosine_guards, without_idle_floors
from .apexes._smoothness import find_smooth


def lift_corners(trace: Trace, may_grow: bool) -> Trace:
    """The trace with helpers for its corners and with its smooth apexes mended, or itself if it
    needs no change. Unless z `may_grow`, there are no helpers.
    """
    probed = [_Corners(trace, k, may_grow) for k in trace.cornered]
    found = {corners.lagrangian: corners for corners in probed if corners.is_rewritten}
    if not found:
        return trace
    lifted, places = copy.copy(trace), {}
    lifted.original = trace
    for lagrangian, corners in found.items():
        count, first = len(corners.reads), lifted.size
        lifted.helpers = lifted.helpers.followed_by(*[corners.helpers] * count)
        places[lagrangian] = torch.arange(first, lifted.size).reshape(count, corners.count)
    added = lifted.size - trace.size
    if lifted.helpers.corner_count:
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
    one may cancel a convex. The helpers at one place are the width, then each corner's,
    then those of each spectrum and each log-determinant.
    """

    def __init__(self, trace: Trace, k: int, may_grow: bool) -> None:
        term, graph = trace.terms[k], trace.cornered[k].merged()
        assert term.lagrangian is not None
        self.lagrangian: Lagrangian = term.lagrangian
        self.reads, plainer = term.reads, without_squared_norms(graph)
        example, own = trace.at_first_place(term, *trace.second_example()), self.lagrangian.own
        pairs = zip([example[0][:own], *example], graph.inputs, strict=True)
        point = [x.reshape(ref.shape) for x, ref in pairs]
        non_negative = trace.non_negative(term)
        prober = Prober(self.lagrangian, non_negative, trace.masks_and_indices(term))
        angles = [node for node in plainer.varying_nodes() if node.op is aten.acos.default]
        plainer = without_cosine_guards(plainer, find_smooth(prober, plainer, angles), point)
        self.graph = without_idle_floors(
            in_primitives(in_uses(plainer, point) if may_grow else plainer)
        )
        angles = [node for node in self.graph.varying_nodes() if node.op is aten.acos.default]
        smooth = find_smooth(prober, self.graph, [*list_corners(self.graph), *angles])
        self.smooth = {id(node) for node in smooth}
        found = find_corners(prober, self.graph, smooth) if may_grow else Findings([], [], [])
        self.nodes, self.is_convex = found.jumping if found.holding else [], not found.concave
        may_hide = trace.hides and term.steps is None and self.lagrangian.own >= LEAST_VARIABLES
        maps = curved_maps(self.graph) if may_hide else []
        self.tags = {id(node): tag for tag, node in enumerate(maps, 1)}
        self.spectra = list_uses(self.graph, point, non_negative[own:]) if may_grow else []
        self.fences = crossable(self.graph, point) if may_grow else []
        self.is_rewritten = bool(found.jumping or maps or self.spectra or self.fences)
        self.is_rewritten |= plainer is not graph or bool(smooth)
        if self.is_rewritten and trace.stops_gradient:
            self.is_rewritten = trace.has_gradient_of(k, self.graph)
            if not self.is_rewritten and (found.jumping or self.spectra):
                trace.jumps.append(not_lifted("no_grad or a hook alters a gradient"))
        has_width, width = bool(self.nodes or self.spectra), self.reads.shape[1]
        groups = [Helpers.alike(Role.WIDTH, int(has_width)), *map(_helpers_of, self.nodes)]
        self.blocks = []
        for _, source, use, _ in self.spectra:
            first = width + sum(len(group.role) for group in groups)
            cap = trace.elastic if use is Use.LIMIT else None
            shape, is_singular = tuple(source.args[0].shape), source.name == "_linalg_svd"
            self.blocks.append(Block(use, shape, is_singular, cap, width, first))
            groups.append(self.blocks[-1].helpers)
        groups += [Helpers.alike(Role.SIDE, node.result.shape.numel()) for node in self.fences]
        self.helpers, self.sizes = groups[0].followed_by(*groups[1:]), [len(g.role) for g in groups]
        self.count = sum(self.sizes)

    def graph_of(self, term: Term) -> Graph:
        """Each block's `shrink` is recorded as four more inputs, and then put in front."""
        values = Ref(0, term.reads.shape[1:], torch.float64)
        function = self._conditions if term.output == "f" else self._costs
        shapes = (torch.Size(shape) for block in self.blocks for shape in block.results)
        given = [values, *self.graph.inputs[2:]]
        graph = record(function, [*given, *(Ref(0, shape, torch.float64) for shape in shapes)])
        inputs, shrunk = graph.inputs[: len(given)], graph.inputs[len(given) :]
        nodes = [
            Node(shrink, (inputs[0], block), {}, [*shrunk[4 * k : 4 * k + 4]])
            for k, block in enumerate(self.blocks)
        ]
        return Graph(inputs, nodes + with_one_twin(graph.nodes), graph.outputs).only(slice(None))

    def _costs(self, values: Tensor, *inputs: Tensor) -> list[Tensor]:
        def costs(own: Tensor) -> tuple[Tensor, Tensor]:
            return torch.zeros(()), self._parts(own, values, *inputs)[0]

        own = values[: self.lagrangian.own]
        found = gradients(costs, own) if self.smooth else costs(own)  # mending needs autograd
        return [found[1]]

    def _conditions(self, values: Tensor, *inputs: Tensor) -> list[Tensor]:
        return [replace(self.lagrangian, parts=self._parts).conditions(values, *inputs)]

    def _parts(self, own: Tensor, values: Tensor, *inputs: Tensor) -> list[Tensor]:
        """The costs, the constraints and the helpers' rows of F."""
        plain, width, *groups = values.split([len(values) - self.count, *self.sizes])
        owners = [*self.nodes, *(x.node for x in self.spectra), *self.fences]
        helpers = {id(node): group for node, group in zip(owners, groups, strict=True)}
        corners = {id(node) for node in list_corners(self.graph)}
        uses = {id(x.node): k for k, x in enumerate(self.spectra)}
        count = len(self.graph.inputs) - 2
        rows: dict[int, Tensor] = {}
        matrices: dict[int, Tensor] = {}
        works: list[Tensor] = []  # the part of the Lagrangian that limits on spectra make
        apexes: list[_mending.Apex] = []

        def spectral(k: int, limit: Tensor) -> Tensor:
            (node, source, use, positions), shrunk = self.spectra[k], inputs[count + 4 * k :][:4]
            given = () if positions is None else (limit, plain[self.lagrangian.own + positions])
            result, rows[id(node)] = _shrinkage.lifted(
                self.blocks[k], values, [*shrunk], matrices[id(source)], *given
            )
            if use is Use.LIMIT:
                works.append(result[-1])
            return result[: node.size].reshape(node.result.shape)

        def apply(node: Node, call: Invocation) -> object:
            key, args = id(node), call.args
            if any(node is x.source for x in self.spectra):
                matrices[key] = args[0]
            if key in uses:
                return spectral(uses[key], args[0])
            if key in helpers and key in corners:
                result, rows[key] = _rounding.lifted(node.op, width[0], helpers[key], *args)
                if apexes and node.op is aten.linalg_vector_norm.default:
                    result = result + _mending.bend(helpers[key], args[0])
                if key in self.smooth:
                    apexes.append(_mending.of_lifted(result, width[0], helpers[key], args[0]))
                    return apexes[-1].length
                return result
            if key in helpers:
                matrix, rows[key] = fenced(helpers[key], args[0])
                return node.op(matrix)
            if key in self.smooth and node.op is aten.abs.default:
                return _mending.one_sided_abs(args[0])
            if key in self.smooth and node.op is aten.acos.default:
                apexes.append(_mending.of_arccos(args[0]))
                return apexes[-1].length
            if key in self.smooth:
                apexes.append(_mending.of_norm(node.result.index, args[0]))
                return apexes[-1].length
            if key in corners:
                return _rounding.unlifted(node.op, node.result.index, *args)
            return marked(call(), self.tags[key]) if key in self.tags else call()

        costs, constraints = self.graph.run([own, plain, *inputs[:count]], apply)
        if works:
            work = torch.stack(works).sum()
            costs = costs + work / len(costs) if len(costs) else work[None]
        if apexes:
            multipliers = values[self.lagrangian.own :][: len(constraints)]
            costs, constraints, rest = _mending.mended(costs, constraints, multipliers, own, apexes)
            costs = costs + rest / len(costs) if len(costs) else rest
        halves = torch.full(width.shape, 0.5, dtype=torch.float64)
        return [costs, constraints, halves, *(rows[id(node)] for node in owners)]


def _helpers_of(node: Node) -> Helpers:
    if node.op is not aten.linalg_vector_norm.default:
        return Helpers.alike(Role.SLOPE, node.size)
    count, length = node.args[0].shape
    lengths = count * length + np.arange(count)
    role = np.repeat([Role.DIRECTION, Role.LENGTH], [count * length, count])
    return Helpers(role, np.r_[lengths.repeat(length), lengths])
