"""Several solutions of one problem, from starts that are spread in a fixed way."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _checks
from ..backends.native._clock import now
from ..compat._pytorch import as_list, is_batched, outside_transforms, plain_copy, pytree
from ..layer._arguments import Start, bind
from ..layer._batch import Batch
from ..layer._layer import MCPLayer
from ..problems._sparse import SparseValues, as_sparse_values
from ..results._solution import Solution, SolveError, SolveWarning
from ..results._status import Status
from ..solver._constants import NO_LIMIT

_ROUND = 32  # starts, solved as one batch
_MOST_ROUNDS = 32
_PATIENCE = 5  # rounds with nothing new, after which the search ends
_STEPS = 60  # from each start. One that needs more is not near anything
_SAME = 1e-4  # the least relative distance between two solutions
_SEARCH_SHARE = 0.8  # of a time limit. The rest is for solving from what was found


def find_equilibria(
    layer: MCPLayer, /, *params: object, most: int = 8, **named: object
) -> Solution:
    """Distinct solutions of `layer(*params)`, in one more batch dimension of size `most`.

    They come cheapest first, by the sum of the players' costs where there are any. Padding follows,
    which is not `solved`. The result is deterministic and differentiable. It may lack some.
    """
    if not isinstance(layer, MCPLayer):
        raise TypeError(f"layer must be an MCPLayer, got {type(layer).__name__}.")
    most = _checks.count("most", most, least=1)
    given = bind(layer.problem, params, named)
    batch = layer._read(given, None)
    quiet = _variant(layer, layer.max_iterations)
    if any(map(is_batched, batch.inputs)):
        raise NotImplementedError(
            "find_equilibria cannot go under vmap, since its search branches on what it finds. "
            "Pass batch dimensions instead."
        )
    widened = [
        _widened(x, shape) for x, shape in zip(given, layer.problem.params.values(), strict=True)
    ]
    if layer.time_limit is not None:
        quiet._prepare(widened)
    budget = _Budget(layer.time_limit)
    with torch.no_grad():
        points, ranks = _search(quiet, batch, widened, most, budget)
    was_cut = budget.is_spent(_SEARCH_SHARE)
    is_found = ranks.isfinite()
    # Padding is solved from the first point, which is quick, and then marked.
    start = points.where(is_found[..., None], points[..., :1, :])
    solution = budget.within(quiet, 1.0)(*widened, init=Start(start))
    solution = pytree.tree_map(
        lambda x: x.where(
            is_found.view(*is_found.shape, *[1] * (x.ndim - is_found.ndim)), x.detach()
        ),
        solution,
    )
    solution.status.masked_fill_(~is_found, int(Status.STALLED))
    if (missing := int((~solution.solved[..., 0]).sum())) and layer.on_failure != "ignore":
        text = f"No solution was found for {missing} of {batch.outline.size} instances."
        if layer.on_failure == "raise":
            raise SolveError(text, solution)
        _checks.warn(text, SolveWarning)
    if was_cut and layer.on_failure != "ignore":
        text = "time_limit cut the search of find_equilibria short, so it may lack more solutions."
        _checks.warn(text, SolveWarning)
    return solution


class _Budget:
    """A time limit that several calls share."""

    def __init__(self, seconds: float | None) -> None:
        self._seconds, self._began = seconds, now()

    def is_spent(self, share: float) -> bool:
        return self._left(share) <= 0

    def within(self, layer: MCPLayer, share: float) -> MCPLayer:
        """The layer, with what is left of that share as its limit."""
        if self._seconds is not None:
            layer.time_limit = max(self._left(share), 1e-9)
        return layer

    def _left(self, share: float) -> float:
        return share * (self._seconds or math.inf) - 1e-9 * (now() - self._began)


def _variant(layer: MCPLayer, steps: int) -> MCPLayer:
    """It shares the compiled problem, but not the calls prepared for the layer's options."""
    twin = object.__new__(MCPLayer)
    vars(twin).update(vars(layer), on_failure="ignore", max_iterations=steps)
    twin._compiled = layer._compiled.sharing()
    return twin


def _widened(x: object, shape: _checks.Shape) -> object:
    """With one more batch dimension, for the starts."""
    if (sparse := as_sparse_values(x)) is not None:
        return SparseValues(sparse.indices, sparse.values.unsqueeze(-2), sparse.shape)
    array = x if isinstance(x, Tensor) else np.asarray(x)
    return array[(..., None, *[slice(None)] * len(shape))]


def _search(
    layer: MCPLayer, batch: Batch, given: Sequence[object], most: int, budget: _Budget
) -> tuple[Tensor, Tensor]:
    """The best points, and their costs, which are infinite for padding."""
    brief = _variant(layer, min(layer.max_iterations, _STEPS))
    starts = _Starts(layer, batch)
    shape = batch.outline.shape
    solution = budget.within(layer, _SEARCH_SHARE)(*given)
    solution = solution if given else solution[None]
    units = starts.units(solution.z)
    points = solution.z.new_zeros(*shape, 0, solution.z.shape[-1])
    ranks = points[..., 0]
    same = max(_SAME, 10 * layer.tol**0.75, 1e2 * torch.finfo(points.dtype).eps)
    idle = 0
    for count in range(_MOST_ROUNDS):
        has_costs = batch.outline.backends.compiled.cost_count
        costs = solution._objective.sum(-1) if has_costs else 0 * solution.residual
        costs = costs.detach().where(solution.at_minimum, math.inf).expand(*shape, -1)
        before = ranks.isfinite().sum()
        points = torch.cat([points, solution.z.detach().expand(*shape, -1, -1)], -2)
        points, ranks = _distinct(points, torch.cat([ranks, costs], -1), units, same, 8 * most)
        idle = 0 if ranks.isfinite().sum() > before else idle + 1
        if idle >= _PATIENCE or budget.is_spent(_SEARCH_SHARE):
            break
        with outside_transforms():  # under which random numbers may be refused
            start = starts(count)
        solution = budget.within(brief, _SEARCH_SHARE)(*given, init=start)
    missing = most - ranks.shape[-1]  # if it is negative, padding cuts
    return pad(points, (0, 0, 0, missing)), pad(ranks, (0, missing), value=math.inf)


def _distinct(
    points: Tensor, costs: Tensor, units: Tensor, same: float, most: int
) -> tuple[Tensor, Tensor]:
    """Sorted by cost, without repeats of the leading variables, which have these units."""
    own = points[..., : units.shape[-1]].double()
    own = own / (units + own.abs().where(costs.isfinite()[..., None], 0.0).amax(-2, keepdim=True))
    is_same = (torch.cdist(own, own, math.inf) <= same) & costs.isfinite()[..., None, :]
    costs, order = costs.where(~is_same.tril(-1).any(-1), math.inf).sort(stable=True)
    kept = min(most, max([1, *as_list(costs.isfinite().sum(-1).flatten())]))
    return points.take_along_dim(order[..., :kept, None], -2), costs[..., :kept]


class _Starts:
    """Around the guess, from near to far; or between a variable's bounds, where it has two."""

    def __init__(self, layer: MCPLayer, batch: Batch) -> None:
        outline, backends = batch.outline, batch.outline.backends
        self._problem, self._layout = layer.problem, backends.compiled.layout
        self._home = outline.home
        self._points = backends.points(outline.device)
        with outside_transforms():
            inputs = [plain_copy(x).contiguous() for x in batch.inputs]
            self._inputs = backends.model.compressed(inputs)
            shape = outline.size, backends.compiled.size
            self._zero = torch.zeros(shape, dtype=torch.float64, device=outline.device)
            limits = backends.evaluator(outline.device).limits(self._zero, self._inputs)
        count = self._layout.primal_count or self._layout.size
        self._limits = [x[:, :count].reshape(*outline.shape, 1, count) for x in limits]

    def units(self, z: Tensor) -> Tensor:
        """Of the players' variables: their natural ones at z, where those are below 1."""
        lower, upper, _ = self._limits
        with outside_transforms():
            point = self._zero.clone()
            point[:, : z.shape[-1]] = plain_copy(z).reshape(len(point), z.shape[-1])
            found = self._points.units(point, self._inputs)[0] if len(point) else point
        found = found[:, : lower.shape[-1]].reshape(lower.shape).minimum(upper - lower)
        return found.where((found > 0) & (found < 1), 1.0).to(self._home)

    def __call__(self, number: int) -> Start:
        lower, upper, guess = self._limits
        generator = torch.Generator().manual_seed(number)
        noise = self._problem._noise(self._layout, _ROUND // 2, generator).to(guess)
        noise = torch.cat([noise, -noise])
        reach = 3.0 ** torch.linspace(-1, 1.5, _ROUND // 2).repeat(2)[:, None].to(guess)
        guess = guess.nan_to_num(0, 0, 0).clamp(lower, upper)
        moved = guess + reach * noise * (1 + guess.abs().mean(-1, keepdim=True))
        moved = moved.where(moved >= lower, 2 * lower - moved).where(
            moved <= upper, 2 * upper - moved
        )
        boxed = lower.lerp(upper, torch.special.ndtr(noise))
        return Start(boxed.where(upper - lower < NO_LIMIT, moved).to(self._home))
