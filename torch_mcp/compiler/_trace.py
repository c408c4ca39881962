"""A problem's functions as graphs, with everything that they capture accounted for."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._sparse import SparseMatrix
from ..problems._base import Layout, Problem
from . import _captured
from ._captured import Captured, Opaque, Path
from ._graph import Graph, Recorder, ValueDependence
from ._promotion import Promotion

CPU = torch.device("cpu")
Found = dict[int, tuple[Any, list[Path]]]


def survey(problem: Problem) -> tuple[Found, dict[int, Tensor]]:
    """What the problem can reach, and plain stand-ins for tensors inside a running transform."""
    found = _captured.find_paths(problem)
    stand_ins = {
        key: _captured.plain_copy(item)
        for key, (item, _) in found.items()
        if isinstance(item, Tensor) and _captured.is_transformed(item)
    }
    return found, stand_ins


class Trace(Opaque):
    """F, the bounds and the guess of one instance, as pure functions of flat float64 inputs.

    The inputs are the declared parameters (a sparse one's values), then the live captured tensors.
    """

    def __init__(
        self,
        problem: Problem,
        patterns: Mapping[str, Tensor],
        found: Found,
        stand_ins: dict[int, Tensor],
    ) -> None:
        self.problem, self.patterns = problem, patterns
        self.sizes = [
            patterns[name].shape[1] if name in patterns else math.prod(shape)
            for name, shape in problem.params.items()
        ]
        self._stand_ins = stand_ins
        params = self.example(seed=0)
        with Promotion(CPU, stand_ins), Recorder([]):
            self.layout: Layout = problem._layout(*self.arguments(params))
        self.graph: Graph | None = None
        self.obstacle = ""  # why there is no graph
        self._record(found, [self.example_point(seed=0), *params])

    def example(self, seed: int) -> list[Tensor]:
        generator = torch.Generator().manual_seed(seed)
        return [
            0.1 + 0.8 * torch.rand(n, generator=generator, dtype=torch.float64) for n in self.sizes
        ]

    def example_point(self, seed: int) -> Tensor:
        generator = torch.Generator().manual_seed(1000 + seed)
        return 0.1 + 0.8 * torch.rand(self.layout.size, generator=generator, dtype=torch.float64)

    def arguments(self, flat: Sequence[Tensor]) -> list[Any]:
        """Flat inputs as the user's functions expect them."""
        arguments: list[Any] = []
        for (name, shape), values in zip(self.problem.params.items(), flat, strict=False):
            if name in self.patterns:
                rows, columns = self.patterns[name].to(values.device)
                arguments.append(SparseMatrix(rows, columns, values, shape))
            else:
                arguments.append(values.reshape(shape))
        return arguments

    def function(self, z: Tensor, *flat: Tensor) -> Tensor:
        return self._evaluate(0, z, flat)[0]

    def limits(self, z: Tensor, *flat: Tensor) -> tuple[Tensor, ...]:
        """The lower bounds, upper bounds and guess. Only the device of `z` is read."""
        return tuple(self._evaluate(1, z, flat))

    def eager(self, z: Tensor, *flat: Tensor) -> list[Tensor]:
        """F, the bounds and the guess from the user's own code."""
        tensors = [captured.read(self.problem) for captured in self.live]
        swaps = dict(zip(map(id, tensors), self._live_values(flat), strict=True))
        with Promotion(z.device, swaps):
            return self._everything(z, *flat)

    def read_live(self) -> list[Tensor] | None:
        """The live tensors as they are now, or None if the problem must be traced again."""
        tensors = [captured.read(self.problem) for captured in (*self.live, *self.folded)]
        if any(tensor is None for tensor in tensors):
            return None
        if any(
            _state(_captured.follow(self.problem, path)) != state for path, state in self._states
        ):
            return None
        return tensors[: len(self.live)]  # type: ignore[return-value]

    def _everything(self, z: Tensor, *flat: Tensor) -> list[Tensor]:
        problem, layout, arguments = self.problem, self.layout, self.arguments(flat)
        f = problem.F(z, *arguments)
        return [f, *problem._bounds(layout, *arguments), problem._guess(layout, *arguments)]

    def _live_values(self, flat: Sequence[Tensor]) -> list[Tensor]:
        values = flat[len(self.problem.params) :]
        return [v.reshape(captured.shape) for v, captured in zip(values, self.live, strict=True)]

    def _evaluate(self, part: int, z: Tensor, flat: Sequence[Tensor]) -> list[Tensor]:
        if self.graph is None:
            return self.eager(z, *flat)[_PARTS[part]]
        inputs = [z, *flat[: len(self.problem.params)], *self._live_values(flat)]
        return self._parts[part].replay(inputs, z.device)

    def _record(self, found: Found, inputs: list[Tensor]) -> None:
        originals = {id(copy): found[key][0] for key, copy in self._stand_ins.items()}

        def paths(tensor: Tensor) -> list[Path]:
            return found.get(id(originals.get(id(tensor), tensor)), (None, []))[1]

        def is_live(tensor: Tensor) -> bool:
            in_module = any(path[-2:-1] == ((True, "_buffers"),) for path in paths(tensor))
            learned = tensor.requires_grad or isinstance(tensor, nn.Parameter)
            return tensor.is_floating_point() and (learned or in_module or id(tensor) in originals)

        promotion = Promotion(CPU, self._stand_ins)

        def promoted(*tensors: Tensor) -> list[Tensor]:
            with promotion:
                return [output.clone() for output in self._everything(*tensors)]

        def record(function: Callable[..., list[Tensor]]) -> tuple[Recorder, list[Tensor]]:
            copies = [tensor.clone() for tensor in inputs]
            with torch.no_grad(), Recorder(copies, is_live) as recorder:
                return recorder, function(*copies)

        try:
            recorder, outputs = record(torch.func.functionalize(promoted))
            self.graph = recorder.graph(outputs)
            self._parts = [self.graph.only(part) for part in _PARTS]
        except ValueDependence:
            raise
        except (RuntimeError, NotImplementedError) as error:
            self.obstacle = str(error).splitlines()[0]
        if self.graph is None:
            promotion = Promotion(CPU, self._stand_ins)
            try:
                recorder, _ = record(promoted)
            except RuntimeError as error:
                error.add_note(
                    "Raised while tracing the problem, on one instance of example values. "
                    "Inside a problem, take derivatives with torch.func, not torch.autograd."
                )
                raise

        def describe(tensor: Tensor, snapshot: Tensor | None) -> Captured:
            return Captured(
                paths(tensor), None if paths(tensor) else tensor, tensor.shape, snapshot
            )

        self.live = [describe(tensor, None) for tensor in recorder.live]
        sparse = [(tensor, tensor.clone()) for tensor in promotion.sparse.values()]
        self.folded = [describe(*pair) for pair in recorder.folded + sparse]
        self.sizes += [tensor.numel() for tensor in recorder.live]
        self.live_examples = [t.detach().to(CPU, torch.float64).flatten() for t in recorder.live]
        # What NumPy computes from an array is out of sight, so all those in reach are watched.
        watched = np.ndarray if recorder.met_numpy or promotion.met_numpy else ()
        self._states = [
            (routes[0], _state(item))
            for item, routes in found.values()
            if isinstance(item, watched) or (isinstance(item, nn.Module) and _may_read_mode(item))
        ]


def _state(item: Any) -> Any:
    return (
        (item.shape, item.tobytes())
        if isinstance(item, np.ndarray)
        else getattr(item, "training", None)
    )


_PARTS = slice(0, 1), slice(1, 4)


def _may_read_mode(module: nn.Module) -> bool:
    """Whether `train()` and `eval()` can change what the module computes."""
    classes = [cls for cls in type(module).__mro__ if cls is not nn.Module]
    codes = [getattr(member, "__code__", None) for cls in classes for member in vars(cls).values()]
    return any(code is not None and "training" in code.co_names for code in codes)
