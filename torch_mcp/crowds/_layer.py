"""`CrowdLayer`."""

import functools
from collections.abc import Callable, Sequence
from types import EllipsisType
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from .._checks import Shape, warn
from .._stored import FORMAT_VERSION, check_version
from ..backends._memory import memory_limit
from ..backends.native._clock import now
from ..backends.native._job import as_rows
from ..compat._pytorch import (
    TRANSFORMED,
    derivative_mode,
    hidden_from_dynamo,
    is_traced,
    is_transformed,
)
from ..compiler.tracing._captured import Opaque
from ..compiler.tracing._isolation import refuse_nesting
from ..compiler.tracing._trace import CPU
from ..dynamics import Dynamics
from ..layer._batch import read_batch
from ..layer._compiled import Compiled
from ..layer._devices import moved
from ..layer._in_graph import must_stay_in_graph
from ..layer._layer import OPTIONS
from ..layer._operators import refuse_recording
from ..problems._base import Function, Problem, as_float64
from ..problems._bounds import BoundLike
from ..results._solution import SolveError, SolveWarning
from ..results._status import Status
from ._crowd import Crowd
from ._derivative import ONLY_BACKWARD, SolveCrowd
from ._graph import as_pairs, read_graph
from ._parts import PairConstraints, PairCost, Part, Rules
from ._solve import Options
from ._system import MOST_STEPS

_DEFAULTS = {
    **{"tol": 1e-8, "max_iterations": 2000, "smoothing": 0.0, "on_failure": "warn"},
    **{"elastic": None, "time_limit": None},
}
_FIXED = {"method": "auto", "backend": "auto", "verbose": False}
_KEPT = 12  # compiled parts


class CrowdSolution(NamedTuple):
    """Each field has a row for every agent. The agents of a group have the same last three."""

    states: Tensor
    controls: Tensor
    status: Tensor
    residual: Tensor
    iterations: Tensor

    @property
    def solved(self) -> Tensor:
        return self.status <= int(Status.SOLVED_TO_ROUNDING)


class _Parts(Opaque):
    """The compiled problems, by the shape of their data."""

    def __init__(self) -> None:
        self.known: dict[object, tuple[Problem, Compiled]] = {}

    def get(
        self,
        kind: object,
        make: Callable[..., Problem],
        given: Sequence[Tensor],
        shape: Shape | None,
    ) -> Part:
        if (found := self.known.get((kind, shape))) is None:
            found = make(shape), Compiled(None, lifts=False)
            self.known = dict([*self.known.items(), ((kind, shape), found)][-_KEPT:])
        batch = read_batch(found[0], found[1].get, given, None, "simd")
        model, inputs = (
            batch.outline.backends.model,
            [x.resolve_neg().cpu().contiguous() for x in batch.inputs],
        )
        if model.index_check and batch.outline.size:
            model.index_check(list(map(as_rows, inputs, model.sizes)))
        return Part(batch.outline.backends, inputs)


class CrowdLayer(nn.Module):
    """A game on a graph, among any number of agents who share their functions.

    A batch is one graph with several parts. Each connected group is solved, and fails, by itself.
    The functions compile once, and tensors that they capture get gradients.

    Args:
        dynamics: every agent's. Its `step` also takes the agent's data for that step.
        stage_cost: `stage_cost(state, control, data)`, at the state after each step.
        horizon: the number of steps.
        pair_cost: for a column (i, j) of `pairs`, agent i alone pays
            `pair_cost(state_i, state_j, data)` at each step.
        pair_constraints: with the same arguments, `>= 0`. It is shared, once for each unordered
            pair, and takes the first column that has the two.
        control_bounds: `(lower, upper)`, each of which may be a function of the agent's data.
        **options: `tol`, `max_iterations`, `smoothing`, `elastic`, `time_limit` and `on_failure`,
            as for `MCPLayer`.
    """

    tol: float
    max_iterations: int
    smoothing: float
    on_failure: str
    elastic: float | None
    time_limit: float | None

    def __init__(
        self, dynamics: Dynamics, stage_cost: Function, horizon: int, *,
        pair_cost: Function | None = None, pair_constraints: Function | None = None,
        control_bounds: Sequence[BoundLike] | None = None, **options: object,
    ) -> None:  # fmt: skip
        super().__init__()
        self._rules = Rules(
            dynamics, stage_cost, horizon, pair_cost, pair_constraints, control_bounds
        )
        for name, value in (_DEFAULTS | options).items():
            if name not in _DEFAULTS and name not in _FIXED:
                raise TypeError(
                    f"CrowdLayer has no option {name!r}. It has {', '.join(_DEFAULTS)}."
                )
            if value != _FIXED.get(name, value):
                raise ValueError(f"CrowdLayer has only {name}={_FIXED[name]!r}, got {value!r}.")
            setattr(self, name, value)
        functions = {"dynamics": dynamics.step, "stage_cost": stage_cost, "pair_cost": pair_cost}
        for name, function in (functions | {"pair_constraints": pair_constraints}).items():
            if isinstance(function, nn.Module):
                setattr(self, name, function)
        self.retrace()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, OPTIONS[name](value) if name in _DEFAULTS else value)

    def retrace(self) -> None:
        """Forget the traces, so that the next call reads all that the functions capture again."""
        self._parts = _Parts()

    def forward(
        self, initial_state: ArrayLike, pairs: ArrayLike, agent_data: ArrayLike | None = None,
        pair_data: ArrayLike | None = None, init: CrowdSolution | ArrayLike | None = None,
    ) -> CrowdSolution:  # fmt: skip
        """Solve. The counts and the graph may change at every call.

        Args:
            initial_state: `(agents, state)`.
            pairs: integers, `(2, pairs)`.
            agent_data: `(agents, horizon, ...)`. Without it, the functions get None.
            pair_data: `(pairs, ...)`. The same holds.
            init: an earlier result for these agents, or `(agents, horizon, state + control)`.
        """
        if is_traced() and must_stay_in_graph():
            raise NotImplementedError(
                "A CrowdLayer reads its graph in Python, so you cannot export it, or compile it "
                "into one graph. Compile without fullgraph=True."
            )
        solve = torch.compiler.disable(self._solve) if is_traced() else self._solve
        return solve(initial_state, pairs, agent_data, pair_data, init)

    @hidden_from_dynamo
    def _solve(self, state: Any, pairs: Any, own: Any, shared: Any, init: object) -> CrowdSolution:
        refuse_recording()
        refuse_nesting()
        if (
            derivative_mode([x for x in (state, own, shared) if isinstance(x, Tensor)])
            == TRANSFORMED
        ):
            raise NotImplementedError(ONLY_BACKWARD)
        rules, pairs, tensors = self._rules, as_pairs(pairs), [state, own, shared]
        dtypes = [x.dtype for x in tensors if isinstance(x, Tensor) and x.is_floating_point()]
        dtype = functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])
        size, horizon = rules.agent.dynamics.state_size, rules.horizon
        state = _read("initial_state", state, ("agents", size))
        count, home, controls = len(state), state.device, rules.agent.dynamics.control_size
        own = _read("agent_data", own, (count, horizon, ...))
        shared = _read("pair_data", shared, (pairs.shape[1], ...))
        if isinstance(init, CrowdSolution):
            is_guide = init.solved | (init.status == int(Status.TIME_LIMIT))
            init = torch.cat(init[:2], -1).where(is_guide[:, None, None], torch.nan)
        if (start := _read("init", init, (count, horizon, size + controls))) is not None:
            halves = start.detach().cpu().double().split([size, controls], -1)
            start = torch.cat([x.flatten(1) for x in halves], 1)
        self._refuse_if_huge(count, pairs.shape[1], shared, 0)
        crowd = self._crowd(state, pairs, own, shared)
        self._refuse_if_huge(count, pairs.shape[1], shared, crowd.width - crowd.own)
        deadline = now() + int(1e9 * self.time_limit) if self.time_limit else 0
        options = Options(self.tol, self.max_iterations, self.smoothing, deadline)
        inputs = [x for part, _ in crowd.parts() for x in part.inputs]
        if any(map(is_transformed, inputs)):
            raise NotImplementedError(ONLY_BACKWARD)
        z, status, steps, residual = SolveCrowd.apply(
            crowd, start, options, self.on_failure != "ignore", *inputs
        )
        is_late = (status == Status.ITERATION_LIMIT) & (steps < self.max_iterations)
        largest = torch.finfo(dtype).max
        plans = (
            z[:, : crowd.primals].clamp(-largest, largest).to(dtype).tensor_split([crowd.states], 1)
        )
        fields = [x.unflatten(1, (horizon, -1)) for x in plans]
        fields += (
            status.masked_fill(is_late, Status.TIME_LIMIT).long(),
            residual.to(dtype),
            steps.long(),
        )
        solution = CrowdSolution(*moved(fields, home))
        self._report(fields[2], residual, solution)
        return solution

    def _crowd(
        self, state: Tensor, pairs: Tensor, own: Tensor | None, shared: Tensor | None
    ) -> Crowd:
        rules, parts = self._rules, list[Part | None]()
        graph = read_graph(pairs, len(state), rules.pair_constraints is not None)
        given = [state[:, None].cpu(), *([] if own is None else [own.cpu()])]
        plan = self._parts.get("plan", rules.plan, given, None if own is None else own.shape[2:])
        kinds = (
            (PairCost, rules.pair_cost, slice(None)),
            (PairConstraints, rules.pair_constraints, graph.shared),
        )
        for kind, function, columns in kinds:
            given = (
                []
                if shared is None
                else [shared.cpu()[columns].repeat_interleave(rules.horizon, 0)]
            )
            shape, make = (
                None if shared is None else shared.shape[1:],
                functools.partial(kind, rules),
            )
            is_used = function is not None and pairs.numel()
            parts.append(self._parts.get(kind, make, given, shape) if is_used else None)
        return Crowd(graph, rules.horizon, plan, parts[0], parts[1], self.elastic)

    def _refuse_if_huge(self, agents: int, pairs: int, shared: Tensor | None, duals: int) -> None:
        """`duals` is the number of each agent's multipliers."""
        moves, horizon = self._rules.agent.dynamics, self._rules.horizon
        width = horizon * (2 * moves.state_size + moves.control_size)
        each = 5 * width**2 + (MOST_STEPS + 70) * (width + duals)
        data = 0 if shared is None else shared.shape[1:].numel()
        needed = 8 * (agents * each + pairs * horizon * (20 * moves.state_size**2 + 4 * data))
        if needed > (limit := memory_limit(CPU)):
            raise MemoryError(
                f"{agents:,} agents with {pairs:,} pairs over {horizon} steps need "
                f"{needed / 2**30:,.1f} GB, above the limit of {limit / 2**30:,.1f} GB. Keep fewer "
                "pairs, or pass the graph's groups in several calls."
            )

    def _report(self, status: Tensor, residual: Tensor, solution: CrowdSolution) -> None:
        failed = status > Status.SOLVED_TO_ROUNDING
        if self.on_failure == "ignore" or not failed.any():
            return
        lines = [
            f"The groups of {int(failed.sum())} of {len(status)} agents were not solved. "
            "Their gradient is zero."
        ]
        for kind in map(Status, status[failed].unique().tolist()):
            agents = (status == kind).nonzero()[:, 0]
            lines.append(
                f"{len(agents)} {kind.name}, first agents {agents[:5].tolist()}: {kind.message}"
            )
        if (failed & (residual <= self.tol)).any():
            lines.append(
                "Some meet tol, but at a saddle or only because their costs are tiny. A CrowdLayer "
                "needs costs of about 1, so scale them."
            )
        if self.on_failure == "raise":
            raise SolveError("\n".join(lines), solution)
        warn("\n".join(lines), SolveWarning)

    def __getstate__(self) -> dict[str, object]:
        state = {key: value for key, value in super().__getstate__().items() if key != "_parts"}
        return {**state, "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, "layer")
        super().__setstate__({k: value for k, value in state.items() if k != "format_version"})
        self.retrace()


def _read(name: str, given: object, shape: tuple[int | str | EllipsisType, ...]) -> Any:
    """In `shape`, a word stands for any size and an ellipsis for any further ones."""
    if given is None and name != "initial_state":
        return None
    x = given if isinstance(given, Tensor) else as_float64(name, given)
    sizes = [size for size in shape if size is not ...]
    fits = x.ndim == len(sizes) or (x.ndim > len(sizes) and shape[-1] is ...)
    if not fits or any(isinstance(a, int) and a != b for a, b in zip(sizes, x.shape, strict=False)):
        wanted = ", ".join("..." if size is ... else str(size) for size in shape)
        raise ValueError(f"{name} must have shape ({wanted}), got {tuple(x.shape)}.")
    return x
