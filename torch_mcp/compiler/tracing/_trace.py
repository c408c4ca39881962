"""A problem's functions as graphs, with everything that they capture accounted for."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import torch
from torch import Tensor, nn

from ...compat._pytorch import is_transformed, may_import_dynamo, plain_copy
from ...problems._base import BOUND_MULTIPLIERS, Layout, Problem, Term, to_float64
from ...problems._sparse import SparseMatrix
from ...problems._sums import Sums, readable
from . import _captured
from ._captured import Captured, Found, Opaque, Path
from ._constants import Constants
from ._corners import has_corners
from ._followers import find_slopes
from ._graph import Graph, Recorder, ValueDependence
from ._helpers import Helpers
from ._jumps import not_lifted, users_line
from ._left_out import LeftOut
from ._marks import LEAST_VARIABLES, is_wide_map
from ._missing import allow_missing
from ._promotion import Promotion
from ._roles import Role
from ._sides import LOG_DETERMINANT

if TYPE_CHECKING:
    from ._hoisting import Hoisted

CPU = torch.device("cpu")


def survey(problem: Problem) -> tuple[Found, dict[int, Tensor]]:
    """What the problem can reach, and plain stand-ins for tensors inside a running transform."""
    found = _captured.find_paths(problem)
    stand_ins = {key: plain_copy(item) for key, (item, _) in found.items() if is_transformed(item)}
    return found, stand_ins


class Trace(Sums, Opaque):
    """F, the bounds and the guess of one instance, as pure functions of flat float64 inputs.

    The inputs are the declared parameters (a sparse one's values), then the live captured tensors.

    Attributes:
        graphs: one for each of the `terms`. It takes the term's values, then the inputs, of which
            those with a row for each step are cut down to one if the term has steps.
        kinds: the parameters that the functions receive as booleans or integers.
        obstacle: why there are no graphs, where they were wanted. A sum of blocks needs none.
        samples: what `sample` gave when the trace was new.
        stops_gradient: whether F may differ from the gradient of the costs.
        jumps: the operations that may make F jump, each with the user's line.
        origins: the user's line that first has each operation. Under "" is one for any other.
        hides: whether wide linear maps may become hidden unknowns.
        hoisted: what computes the further inputs, which follow the live tensors.
        cornered: for each term of F that may have a corner, a pole, an arccosine or a wide map, the
            graph of its Lagrangian's parts.
        corners: whether those that were lifted are all convex, for positive parameters.
        helpers: the variables that lifting adds to z. `original` is then the trace without them.
    """

    def __init__(
        self,
        problem: Problem,
        patterns: Mapping[str, Tensor],
        kinds: Mapping[str, torch.dtype],
        found: Found,
        stand_ins: dict[int, Tensor],
        elastic: float | None = None,
        obstacle: str = "",
    ) -> None:
        self.elastic, self.constants = elastic, Constants()
        self.problem, self.patterns, self.kinds = problem, patterns, kinds
        problem._read_limits()
        self._stepped, self._left_out = problem._stepped(), LeftOut(problem._deciding_limits())
        self.sizes = [
            patterns[name].shape[1] if name in patterns else math.prod(shape)
            for name, shape in problem.params.items()
        ]
        self._stand_ins = stand_ins
        is_traced = problem._blocks() is None  # or its parameters, which may be huge, have no say
        params = self.example(seed=0) if is_traced else []
        with Promotion(CPU, stand_ins), Recorder([]):
            layout = problem._layout(*self.arguments(params) if is_traced else ())
        self._arrange(layout, problem._terms(layout))
        self.obstacle, self.met_numpy = obstacle, False
        self.jumps: list[str] = []
        self.samples: list[Tensor] = []
        self.sampling_time = 0.0
        self.stops_gradient, self.hides = problem._stops_gradient, False
        self.origins: dict[str, str] = {}
        self.hoisted: list[Hoisted] = []
        self.may_be_nan: tuple[int, ...] = ()  # the inputs that the functions test for NaN
        self.original: Trace | None = None
        self.corners: Literal["none", "convex", "mixed"] = "none"
        paying = (int(term.writes.max()) for term in self.terms if term.output == "costs")
        self.cost_count = 1 + max(paying, default=-1)
        if is_traced:
            slopes, unmended = find_slopes(self, self._record(found, params))
            if slopes:
                self._arrange(*problem._with_slopes(layout, slopes))
                self._record(found, params)
            self.jumps += unmended
        else:  # its parameters are all that it reads
            self.live: list[Captured] = []
            self.folded: list[Captured] = []
            self.live_examples: list[Tensor] = []

    def _arrange(self, layout: Layout, terms: list[Term]) -> None:
        """Take these terms, which are still to be recorded."""
        terms = [
            replace(term, function=lambda *x, upper=term.function: self.capped(upper(*x)))
            if term.output == "upper" and self.elastic
            else term
            for term in terms
        ]
        super().__init__(terms, self.problem.params.values(), self._stepped)
        self.layout = layout
        self.helpers = Helpers.alike(Role.NONE, layout.size_with_slopes)
        self.graphs: list[Graph] | None = None
        self.cornered: dict[int, Graph] = {}

    def again(self, found: Found, stand_ins: dict[int, Tensor], obstacle: str = "") -> "Trace":
        """Of the problem as it is now."""
        options = self.elastic, obstacle or self.obstacle
        return Trace(self.problem, self.patterns, self.kinds, found, stand_ins, *options)

    def is_like(self, other: "Trace") -> bool:
        """Whether the two differ at most in which live tensors they read."""
        mine, theirs = ((t.layout, [c.shape for c in t.live]) for t in (self, other))
        pairs = zip(self.graphs or (), other.graphs or (), strict=False)
        is_whole = len(self.graphs or ()) == len(other.graphs or ())
        return mine == theirs and is_whole and all(a.is_like(b) for a, b in pairs)

    @property
    def size(self) -> int:
        """Of z, with any followers' slopes and any helpers."""
        return len(self.helpers.role)

    def capped(self, upper: Tensor) -> Tensor:
        """The upper bounds of z, with `elastic` for the inequalities' multipliers."""
        if self.elastic is None:
            return upper
        names = self.problem._inequalities
        first = min(part.start for part in self.layout.parts if part.name in names)
        caps = np.full(len(upper), self.elastic)
        for part in (part for part in self.layout.parts if part.name == BOUND_MULTIPLIERS):
            caps[part.shown()[0].positions()] = math.inf
        return torch.cat([upper[:first], torch.tensor(caps[first:].tolist(), dtype=torch.float64)])

    def example(self, seed: int) -> list[Tensor]:
        generator = torch.Generator().manual_seed(seed)
        return [
            0.1 + 0.8 * torch.rand(n, generator=generator, dtype=torch.float64) for n in self.sizes
        ]

    def example_point(self, seed: int) -> Tensor:
        generator = torch.Generator().manual_seed(1000 + seed)
        return 0.1 + 0.8 * torch.rand(self.size, generator=generator, dtype=torch.float64)

    def example_lagged(self) -> Tensor:
        generator = torch.Generator().manual_seed(2000)
        return 0.1 * torch.rand(self.lagged_count, generator=generator, dtype=torch.float64)

    def second_example(self) -> list[Tensor]:
        """z and the inputs, at other values than were recorded."""
        params = self.example(1)[: len(self.problem.params)]
        return [self.example_point(1), *params, *self.live_examples]

    def arguments(
        self, flat: Sequence[Tensor], one_step: bool = False
    ) -> list[Tensor | SparseMatrix]:
        """Flat inputs as the user's functions expect them."""
        arguments: list[Tensor | SparseMatrix] = []
        for i, (name, shape) in enumerate(self.problem.params.items()):
            if name in self.patterns:
                rows, columns = self.constants.on(flat[i].device, self.patterns[name])
                arguments.append(SparseMatrix(rows, columns, flat[i], shape))
            else:
                dims = self._stepped[i].dims if one_step and i in self._stepped else 0
                value = flat[i].reshape(shape[dims:])
                arguments.append(value.to(self.kinds[name]) if name in self.kinds else value)
        return arguments

    def continuous(self) -> list[bool]:
        """For each input, whether the functions can have a derivative by it."""
        return [name not in self.kinds for name in self.problem.params] + [True] * len(
            self.live_examples
        )

    def at_first_place(self, term: Term, z: Tensor, *flat: Tensor) -> list[Tensor]:
        """What the term's graph takes there."""
        rows = self.row_values(term, flat)
        inputs = (rows[i][0] if i in rows else x for i, x in enumerate(flat))
        return [readable(term, z, flat, self.example_lagged())[term.reads[0]], *inputs]

    def masks_and_indices(self, term: Term) -> dict[int, Tensor]:
        """By position, examples of the parameters in `kinds`, as the term's graph takes them."""
        example = self.at_first_place(term, *self.second_example())
        names = enumerate(self.problem.params)
        return {i: example[1 + i] for i, name in names if name in self.kinds}

    def non_negative(self, term: Term) -> Tensor:
        """Which of the term's values are the multipliers of inequalities."""
        found = torch.zeros_like(term.reads[0], dtype=torch.bool)
        for part in self.layout.parts:
            if part.name.endswith("inequality_multipliers"):
                found |= (part.start <= term.reads[0]) & (term.reads[0] < part.stop)
        return found

    def function(self, z: Tensor, *flat: Tensor) -> Tensor:
        return self.total("f", z, flat)

    def held_function(self, z: Tensor, *flat: Tensor) -> Tensor:
        """F as Newton's steps differentiate it."""
        return self.total("f", z, flat, holds=True)

    def costs(self, z: Tensor, *flat: Tensor) -> Tensor:
        """Each player's, where the problem has players."""
        return self.total("costs", z, flat)[: self.cost_count] if self.cost_count else z[:0]

    def bounds(self, z: Tensor, *flat: Tensor) -> tuple[Tensor, Tensor]:
        """Only the device of `z` is read."""
        return self.total("lower", z, flat), self.total("upper", z, flat)

    def limits(self, z: Tensor, *flat: Tensor) -> tuple[Tensor, ...]:
        """The bounds and the guess."""
        return *self.bounds(z, *flat), self.total("guess", z, flat)

    def eager(self, k: int, values: Tensor, *flat: Tensor) -> Tensor:
        """Term k at one place, from the user's own code."""
        tensors = [captured.read(self.problem) for captured in self.live]
        swaps = dict(zip(map(id, tensors), self._live_values(flat), strict=True))
        with Promotion(values.device, swaps):
            return self._call(self.terms[k], values, flat)

    def replay(self, k: int, values: Tensor, *flat: Tensor) -> Tensor:
        """Term k at one place, from its graph if there is one."""
        if self.graphs is None:
            return self.eager(k, values, *flat)
        return self.run(self.graphs[k], values, *flat)[0]

    def broken_at_start(self, flat: Sequence[Tensor]) -> str:
        """The functions may fail where no solve has taken them, and then nothing is known."""
        with contextlib.suppress(RuntimeError, IndexError), torch.no_grad(), Promotion(CPU, {}):
            return self.problem._broken_at_start(*self.arguments(flat))
        return ""

    def on(self, device: torch.device, indices: Tensor) -> Tensor:
        return self.constants.on(device, indices)

    def read_live(self) -> list[Tensor] | None:
        """The live tensors as they are now, or None if the problem must be traced again."""
        if not self._left_out.are_same():
            return None
        tensors = []
        for captured in self.live + self.folded:
            if (tensor := captured.read(self.problem)) is None:
                return None
            tensors.append(tensor)
        return tensors[: len(self.live)]

    def _call(self, term: Term, values: Tensor, flat: Sequence[Tensor]) -> Tensor:
        return term.function(values, *self.arguments(flat, one_step=term.steps is not None))

    def _live_values(self, flat: Sequence[Tensor]) -> list[Tensor]:
        values = flat[len(self.problem.params) :]
        shapes = [x.shape for x in self.live] + [x.shape for x in self.hoisted]
        return [v.reshape(shape) for v, shape in zip(values, shapes, strict=True)]

    def run(self, graph: Graph, values: Tensor, *flat: Tensor) -> list[Tensor]:
        inputs = [values, *flat[: len(self.problem.params)], *self._live_values(flat)]
        return graph.replay(inputs, values.device)

    def _record(self, found: Found, params: list[Tensor]) -> list[Tensor]:
        """Returns the live tensors, as they were recorded."""
        originals = {id(copy): found[key][0] for key, copy in self._stand_ins.items()}

        def paths(tensor: Tensor) -> list[Path]:
            return found.get(id(originals.get(id(tensor), tensor)), (None, []))[1]

        def is_live(tensor: Tensor) -> bool:
            in_module = any(path[-2:-1] == ((True, "_buffers"),) for path in paths(tensor))
            learned = tensor.requires_grad or isinstance(tensor, nn.Parameter)
            return tensor.is_floating_point() and (learned or in_module or id(tensor) in originals)

        promotion = Promotion(CPU, self._stand_ins)

        point, width = self.example_point(seed=0), 1 + len(params)
        inputs = [x for term in self.terms for x in self.at_first_place(term, point, *params)]

        def promoted(*tensors: Tensor) -> list[Tensor]:
            outputs = []
            for k, term in enumerate(self.terms):
                values, *flat = tensors[k * width : (k + 1) * width]
                promotion.stops_gradient = False
                with promotion:
                    output = self._call(term, values, flat)
                if self.layout.leader is not None:
                    promotion.forget_casts()
                if promotion.stops_gradient and term.output == "f":
                    self.terms[k], self.stops_gradient = replace(term, mirrors=False), True
                outputs.append(output.clone())
            return outputs

        def record(function: Callable[..., list[Tensor]]) -> tuple[Recorder, list[Tensor]]:
            copies = [tensor.clone() for tensor in inputs]
            with torch.no_grad(), Recorder(copies, is_live) as recorder:
                return recorder, function(*copies)

        try:
            if self.obstacle:
                raise NotImplementedError(self.obstacle)
            if may_import_dynamo():
                with contextlib.suppress(Exception):  # the record says better what is wrong
                    promoted(*(tensor.clone() for tensor in inputs))
            recorder, outputs = record(torch.func.functionalize(promoted))
            graph = recorder.graph(outputs)
            self.graphs = [
                replace(
                    graph.only(slice(k, k + 1)),
                    inputs=graph.inputs[k * width : (k + 1) * width] + graph.inputs[len(inputs) :],
                )
                for k in range(len(self.terms))
            ]
        except ValueDependence:
            raise
        except (RuntimeError, NotImplementedError) as error:
            self.obstacle, self.origins[""] = str(error).splitlines()[0], users_line(error)
            if "custom_function_call" in self.obstacle:
                self.obstacle = "it applies a custom autograd.Function"
        if self.graphs is None:
            promotion = Promotion(CPU, self._stand_ins)
            try:
                recorder, _ = record(promoted)
            except RuntimeError as error:
                error.args = (
                    f"{error}\nRaised while tracing the problem, on one instance of example values."
                    " Inside a problem, take derivatives with torch.func, not torch.autograd.",
                )
                raise

        graphs = self.graphs or [
            Graph(recorder.inputs[k * width :], recorder.nodes, []) for k in range(len(self.terms))
        ]
        lines = {name: line for name, line in recorder.origins.items() if line}
        self.origins = lines | {"": self.origins.get("") or next(iter(lines.values()), "no line")}
        solved = (g for term, g in zip(self.terms, graphs, strict=True) if term.output != "guess")
        self.jumps = list(dict.fromkeys(jump for g in solved for jump in recorder.jumps(g)))
        suspects = {t.lagrangian for t, g in zip(self.terms, graphs, strict=True) if has_corners(g)}
        suspects -= {None}
        if suspects and self.graphs is None:
            self.jumps.append(
                not_lifted("a function cannot be traced, as a custom Function cannot")
            )
        for term, graph in zip(self.terms, self.graphs or (), strict=False):
            own = term.lagrangian.own if term.lagrangian and term.steps is None else 0
            is_large = term.output == "f" and own >= LEAST_VARIABLES
            nodes = graph.varying_nodes() if term.lagrangian else []
            has_poles = any(node.name == LOG_DETERMINANT for node in nodes)
            has_angles = any(node.name == "acos" for node in nodes)
            has_angles = has_angles and not any(node.involves_complex for node in graph.nodes)
            if has_poles or has_angles or (is_large and any(map(is_wide_map, nodes))):
                suspects.add(term.lagrangian)

        def describe(tensor: Tensor, snapshot: Tensor | None) -> Captured:
            return Captured(
                paths(tensor), None if paths(tensor) else tensor, tensor.shape, snapshot
            )

        self.live = [describe(tensor, None) for tensor in recorder.live]
        sparse = [(tensor, tensor.clone()) for tensor in promotion.sparse.values()]
        self.folded = [describe(*pair) for pair in recorder.folded + sparse]
        self.sizes[len(params) :] = [tensor.numel() for tensor in recorder.live]
        self.live_examples = [to_float64(t.detach(), CPU).flatten() for t in recorder.live]
        self.met_numpy = recorder.met_numpy or promotion.met_numpy
        for k, term in enumerate(self.terms if self.graphs else ()):
            if term.output == "f" and term.lagrangian in suspects:
                self.cornered[k] = self.record_parts(term, recorder.live)
        allow_missing(self, recorder.live)
        return recorder.live

    def record_parts(self, term: Term, live: list[Tensor]) -> Graph:
        """Of its Lagrangian. It takes the own variables, then what the term's graph takes."""
        params = self.example(seed=0)[: len(self.problem.params)]
        inputs, lagrangian = (
            self.at_first_place(term, self.example_point(0), *params),
            term.lagrangian,
        )
        assert lagrangian is not None

        def parts(own: Tensor, values: Tensor, *flat: Tensor) -> list[Tensor]:
            with Promotion(CPU, self._stand_ins):
                arguments = self.arguments(flat, one_step=term.steps is not None)
                return [x.clone() for x in lagrangian.parts(own, values, *arguments)]

        copies = [tensor.clone() for tensor in (inputs[0][: lagrangian.own], *inputs)]
        recorder = Recorder([*copies, *live], keeps_detach=True, notes_lines=True)
        with torch.no_grad(), recorder:
            return recorder.graph(torch.func.functionalize(parts)(*copies))

    def has_gradient_of(self, k: int, parts: Graph) -> bool:
        """Whether term k gives the conditions of these parts of its Lagrangian. A graph records
        `detach`, but not `no_grad` or a hook.
        """
        term = self.terms[k]
        assert term.lagrangian is not None
        example = self.at_first_place(term, *self.second_example())
        pairs = zip(example, parts.inputs[1:], strict=True)
        replayed = replace(term.lagrangian, parts=lambda *x: parts.replay(x, CPU))
        found = replayed.conditions(*(x.reshape(ref.shape) for x, ref in pairs))
        return agree(found, self.replay(k, *example))

    def sample(self) -> list[Tensor]:
        """Each term from the user's code, at a second point. It is empty outside its domain."""
        if not self.graphs:
            return []
        example, found = self.second_example(), []
        for k, term in enumerate(self.terms):
            inputs = [tensor.clone() for tensor in self.at_first_place(term, *example)]
            try:
                with torch.no_grad():
                    found.append(self.eager(k, *inputs))
            except torch.linalg.LinAlgError:
                found.append(torch.empty(0))
        return found

    def check(self) -> None:
        """Values can leave a tensor unseen, so compare with the user's code at a second point."""
        start = time.perf_counter()
        self.samples = self.sample()
        self.sampling_time = time.perf_counter() - start
        example = self.second_example() if self.samples else []
        for k, expected in enumerate(self.samples):
            inputs = self.at_first_place(self.terms[k], *example)
            if len(expected) and not agree(self.replay(k, *inputs), expected):
                raise ValueDependence(
                    "The problem gives different values when called again: it keeps state, or "
                    "reads a tensor's value in Python. Make it a pure function, and use "
                    "torch.where for branches."
                )


def agree(found: Tensor, expected: Tensor) -> bool:
    finite = expected.isfinite()
    scale = float(expected[finite].abs().max()) if finite.any() else 0.0
    return torch.allclose(found[finite], expected[finite], rtol=1e-6, atol=1e-9 * scale + 1e-12)
