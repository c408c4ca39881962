"""`CrowdLayer`."""

from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import nn

from .. import _checks
from .._stored import FORMAT_VERSION, check_version
from ..backends._device import refuse_capture
from ..backends._memory import memory_limit
from ..compat._pytorch import hidden_from_dynamo, is_traced
from ..compiler.tracing._isolation import refuse_nesting
from ..dynamics import Dynamics
from ..layer._in_graph import must_stay_in_graph
from ..layer._layer import OPTIONS
from ..layer._operators import refuse_recording
from ..layer._prepared import Choices
from ..problems._base import Function
from ..problems._bounds import BoundLike
from ._compiled import Problems
from ._graph import as_pairs, find_groups, read_columns
from ._rules import Rules
from ._scene import Scene, read_scene
from ._solution import CrowdSolution
from ._solve import solve_scene

_DEFAULTS = {
    **{"tol": 1e-8, "max_iterations": 2000, "smoothing": 0.0, "on_failure": "warn"},
    **{"elastic": None, "time_limit": None, "backend": "auto"},
}
_FIXED = {"method": "auto", "verbose": False}
_CHECKS = OPTIONS | {"backend": lambda name: _checks.choice("backend", name, ("auto", "cuda"))}
_VECTORS = 150  # with an entry for each variable, that the solver and GMRES hold


class CrowdLayer(nn.Module):
    """A game on a graph, among any number of agents who share their functions.

    A batch is one graph with several parts. Each connected group is solved, and fails, by itself.
    A new graph compiles nothing, and tensors that the functions capture get gradients.

    Args:
        dynamics: every agent's. Its `step` also takes the agent's data for that step.
        stage_cost: `stage_cost(state, control, data)`, at the state after each step.
        horizon: the number of steps.
        pair_cost: for a column (i, j) of `pairs`, agent i alone pays
            `pair_cost(state_i, state_j, data)` at each step.
        pair_constraints: with the same arguments, `>= 0`. It is shared, once for each unordered
            pair, and takes the first column that has the two.
        control_bounds: `(lower, upper)`, each of which may be a function of the agent's data.
        state_bounds: the same, for the state after each step.
        terminal_cost: `terminal_cost(state, data)`, with the last step's.
        **options: `tol`, `max_iterations`, `smoothing`, `elastic`, `time_limit` and `on_failure`,
            as for `MCPLayer`. With `backend="cuda"`, small groups always take a GPU's kernel.
    """

    tol: float
    max_iterations: int
    smoothing: float
    on_failure: str
    elastic: float | None
    time_limit: float | None
    backend = "auto"  # layers in earlier formats may lack it

    def __init__(
        self, dynamics: Dynamics, stage_cost: Function, horizon: int, *,
        pair_cost: Function | None = None, pair_constraints: Function | None = None,
        control_bounds: Sequence[BoundLike] | None = None,
        state_bounds: Sequence[BoundLike] | None = None, terminal_cost: Function | None = None,
        **options: object,
    ) -> None:  # fmt: skip
        super().__init__()
        self._rules = Rules(
            dynamics, stage_cost, horizon, pair_cost, pair_constraints, control_bounds,
            state_bounds, terminal_cost,
        )  # fmt: skip
        for name, value in (_DEFAULTS | options).items():
            if name not in _DEFAULTS and name not in _FIXED:
                raise TypeError(
                    f"CrowdLayer has no option {name!r}. It has {', '.join(_DEFAULTS)}."
                )
            if value != _FIXED.get(name, value):
                raise ValueError(f"CrowdLayer has only {name}={_FIXED[name]!r}, got {value!r}.")
            setattr(self, name, value)
        for name, function in self._rules.functions().items():
            if isinstance(function, nn.Module):
                setattr(self, name, function)

    def __setattr__(self, name: str, value: Any) -> None:
        value = _CHECKS[name](value) if name in _DEFAULTS else value
        super().__setattr__(name, value)
        if name == "elastic":
            self.retrace()

    def retrace(self) -> None:
        """Forget the traces, so that the next call reads all that the functions capture again."""
        self._parts = Problems(self.elastic)

    def forward(
        self, initial_state: ArrayLike, pairs: ArrayLike, agent_data: ArrayLike | None = None,
        pair_data: ArrayLike | None = None, init: CrowdSolution | ArrayLike | None = None,
        given_controls: ArrayLike | None = None,
    ) -> CrowdSolution:  # fmt: skip
        """Solve. The counts and the graph may change at every call.

        Args:
            initial_state: `(agents, state)`.
            pairs: integers, `(2, pairs)`.
            agent_data: `(agents, horizon, ...)`. Without it, the functions get None.
            pair_data: `(pairs, ...)`. The same holds.
            init: an earlier result for these agents, or `(agents, horizon, state + control)`.
            given_controls: `(agents, horizon, control)`. An agent follows those that are numbers,
                whatever its costs and bounds, and chooses where they are NaN.
        """
        if is_traced() and must_stay_in_graph():
            raise NotImplementedError(
                "A CrowdLayer reads its graph in Python, so you cannot export it, or compile it "
                "into one graph. Compile without fullgraph=True."
            )
        solve = torch.compiler.disable(self._solve) if is_traced() else self._solve
        return solve(initial_state, pairs, agent_data, pair_data, init, given_controls)

    @hidden_from_dynamo
    def _solve(self, state: Any, pairs: Any, *rest: Any) -> CrowdSolution:
        refuse_recording()
        refuse_nesting()
        refuse_capture([state, *rest])
        rules = self._rules
        pairs = as_pairs(pairs)
        scene, dtype = read_scene(rules, pairs.shape[1], state, *rest)
        self._refuse_if_huge(scene, pairs.shape[1])
        count = len(scene.initial_state)
        kinds = rules.pair_cost is not None, rules.pair_constraints is not None
        batches = find_groups(read_columns(pairs, count), count, *kinds)
        options = {name: getattr(self, name) for name in Choices._fields if name in _DEFAULTS}
        choices = Choices(**options, method="auto", verbose=False, resumes=False)
        return solve_scene(rules, self._parts, choices, scene, batches, dtype)

    def _refuse_if_huge(self, scene: Scene, pairs: int) -> None:
        """Before any copy. A large group is checked again once its functions are known."""
        rules = self._rules
        agents = len(scene.initial_state)
        variables = agents * (2 * rules.state_size + rules.control_size)
        needed = 8 * rules.horizon * (_VECTORS * variables + 10 * pairs * rules.state_size**2)
        needed += 32 * sum(x.numel() for x in scene if x is not None)
        if needed > (limit := memory_limit()):
            raise MemoryError(
                f"{agents:,} agents with {pairs:,} pairs over {rules.horizon} steps need "
                f"{needed / 2**30:,.1f} GB, above the limit of {limit / 2**30:,.1f} GB. Keep fewer "
                "pairs, or pass the graph's groups in several calls."
            )

    def __getstate__(self) -> dict[str, object]:
        state = {key: value for key, value in super().__getstate__().items() if key != "_parts"}
        return {**state, "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, "layer")
        super().__setstate__({k: value for k, value in state.items() if k != "format_version"})
        self.retrace()
