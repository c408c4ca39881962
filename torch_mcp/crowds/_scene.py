"""A call's tensors, checked, and the rows of them that some agents or pairs have."""

import functools
from types import EllipsisType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..compiler.ir._kernels import Indices
from ..layer._devices import moved
from ..problems._base import as_float64
from ..results._solution import _may_use
from ._problems import Form
from ._rules import Rules
from ._solution import CrowdSolution


class Scene(NamedTuple):
    initial_state: Tensor
    agent_data: Tensor | None
    pair_data: Tensor | None
    given_controls: Tensor | None  # with NaN where an agent chooses
    start: Tensor | None  # each agent's states and then its controls, flat

    @property
    def form(self) -> Form:
        own = None if self.agent_data is None else tuple(self.agent_data.shape[2:])
        shared = None if self.pair_data is None else tuple(self.pair_data.shape[1:])
        return Form(own, shared, self.given_controls is not None)

    def on(self, device: torch.device) -> "Scene":
        tensors = iter(moved([x for x in self if x is not None], device))
        return Scene._make(None if x is None else next(tensors) for x in self)

    def rows(self, tensor: Tensor, indices: Indices) -> Tensor:
        flat = torch.from_numpy(indices.ravel()).to(tensor.device, non_blocking=True)
        return tensor.index_select(0, flat).unflatten(0, indices.shape)

    def of_agents(self, agents: Indices) -> list[Tensor]:
        """A `Group`'s first parameters."""
        found = [self.rows(x, agents) for x in self[:2] if x is not None]
        if self.given_controls is None:
            return found
        given = self.rows(self.given_controls, agents)
        is_free = given.isnan()
        chooses = is_free.flatten(-2).any(-1)
        return [*found, given.masked_fill(is_free, 0.0), is_free.to(given), chooses.to(given)]

    def of_pairs(self, links: Tensor, columns: Indices) -> list[Tensor]:
        """Its parameters for one kind of pair."""
        return [links] if self.pair_data is None else [links, self.rows(self.pair_data, columns)]


def counted(kind: str, first: Tensor, second: Tensor) -> Tensor:
    """1 for the pairs of this kind that count, given which of their agents choose any control."""
    return first if kind == "paid" else first.maximum(second)


def read_scene(
    rules: Rules, pair_count: int, state: Any, own: Any, shared: Any, init: Any, given: Any
) -> tuple[Scene, torch.dtype]:
    """With the dtype of the result."""
    tensors = [x for x in (state, own, shared, given) if isinstance(x, Tensor)]
    dtypes = [x.dtype for x in tensors if x.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])
    horizon = rules.horizon
    sizes = [rules.state_size, rules.control_size]
    state = _read("initial_state", state, ("agents", sizes[0]))
    count = len(state)
    own = _read("agent_data", own, (count, horizon, ...))
    shared = _read("pair_data", shared, (pair_count, ...))
    given = _read("given_controls", given, (count, horizon, sizes[1]))
    if isinstance(init, CrowdSolution):
        init = torch.cat(init[:2], -1).where(_may_use(init.status, False)[:, None, None], torch.nan)
    if (start := _read("init", init, (count, horizon, sum(sizes)))) is not None:
        start = torch.cat([x.flatten(1) for x in start.detach().split(sizes, -1)], 1)
    state, given = (x if x is None or x.is_floating_point() else x.double() for x in (state, given))
    return Scene(state, own, shared, given, start).on(state.device), dtype


def _read(name: str, given: object, shape: tuple[int | str | EllipsisType, ...]) -> Any:
    """In `shape`, a word stands for any size and an ellipsis for any further ones."""
    if given is None and name != "initial_state":
        return None
    x = given if isinstance(given, Tensor) else as_float64(name, given)
    if x.is_complex() or x.layout != torch.strided:
        raise TypeError(f"{name} must be dense and real, got {x.layout} {x.dtype}. Convert it.")
    sizes = [size for size in shape if size is not ...]
    fits = x.ndim == len(sizes) or (x.ndim > len(sizes) and shape[-1] is ...)
    if not fits or any(isinstance(a, int) and a != b for a, b in zip(sizes, x.shape, strict=False)):
        wanted = ", ".join("..." if size is ... else str(size) for size in shape)
        raise ValueError(f"{name} must have shape ({wanted}), got {tuple(x.shape)}.")
    return x
