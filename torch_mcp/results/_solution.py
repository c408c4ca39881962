"""The result of a solve."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._stored import FORMAT_VERSION, check_version
from ..compat._pytorch import PLAIN, derivative_mode, is_recorded, is_traced, pytree
from ._batched import Operation, collate_by_stacking, read_call, selection
from ._parts import Block, Part, as_plain, from_plain, read_parts
from ._status import Certificate, Doubt, Status

_TENSORS = ("z", "status", "residual", "iterations")
_LEAVES = (*_TENSORS, "_certificate", "_objective", "_doubts")


def _may_use(status: Any, resumes: bool) -> Any:
    """Whether z is worth acting on or starting from: it is solved, or ran out of time. A caller
    who `resumes` also takes what ran out of steps.
    """
    last = int(Status.ITERATION_LIMIT if resumes else Status.SOLVED_TO_ROUNDING)
    return (status <= last) | (status == int(Status.TIME_LIMIT))


_USABLE = {resumes: {x for x in Status if _may_use(x, resumes)} for resumes in (False, True)}


def _block(name: str, doc: str) -> property:
    def read(solution: "Solution") -> Block | tuple[Block, ...]:
        parts = [part for part in solution._parts if part.name == name]
        if not parts:
            names = dict.fromkeys(part.name for part in solution._shown())
            raise AttributeError(
                f"This kind of problem has no {name!r}. "
                f"Its solution has: {', '.join(['z', *names])}."
            )
        if not parts[0].per_player and len(parts[0].shape) == 1 and not parts[0].pieces:
            return solution.z.narrow(-1, parts[0].start, parts[0].shape[0])
        return read_parts(parts, solution.z)

    return property(read, doc=doc)


@dataclass(frozen=True, eq=False, init=False)
class Solution:
    """An immutable pytree. Every field has the batch dimensions in front.

    An index, `torch.cat`, `torch.stack`, `torch.where` and `default_collate` treat it as a tensor
    of the batch's shape.

    Attributes:
        z: the whole solution; differentiable. Finite, with zero gradient, where unsolved.
        status: a `Status` number for each instance.
        residual: the error that `tol` bounds, at the float64 solution.
        iterations: Newton steps, over every attempt.
    """

    z: Tensor
    status: Tensor
    residual: Tensor
    iterations: Tensor
    _parts: tuple[Part, ...]
    _certificate: Tensor
    _objective: Tensor
    _doubts: Tensor
    # The followers' slopes and their multipliers, if an eager call found them. They only save a
    # warm start some steps, so they are no leaf and are not stored.
    _slopes: ClassVar[Tensor | None] = None

    def __init__(
        self, z: Tensor, status: Tensor, residual: Tensor, iterations: Tensor,
        _parts: tuple[Part, ...] = (), _certificate: Tensor | None = None,
        _objective: Tensor | None = None, _doubts: Tensor | None = None,
    ) -> None:  # fmt: skip
        if _certificate is None or _doubts is None:  # in a tree of dimensions, these are no tensors
            none = torch.zeros_like(status) if isinstance(status, Tensor) else status
            _certificate, _doubts = (none if x is None else x for x in (_certificate, _doubts))
        # The stand-in for an objective is told by its lack of a last dimension.
        _objective = residual if _objective is None else _objective
        assign = object.__setattr__  # PyTorch 2.8's dynamo cannot follow `vars(self).update`
        assign(self, "z", z)
        assign(self, "status", status)
        assign(self, "residual", residual)
        assign(self, "iterations", iterations)
        assign(self, "_parts", _parts)
        assign(self, "_certificate", _certificate)
        assign(self, "_objective", _objective)
        assign(self, "_doubts", _doubts)

    @property
    def objective(self) -> Tensor:
        """A program's cost, or each player's in the last dimension. It is differentiable."""
        if self._objective.ndim == self.status.ndim:
            raise AttributeError(
                "This solution has no objective. A program's or a game's has one, unless it was "
                "stored in format 1: solve again."
            )
        is_game = any(part.per_player for part in self._parts)
        return self._objective if is_game else self._objective[..., 0]

    @property
    def solved(self) -> Tensor:
        """True where the status is `SOLVED` or `SOLVED_TO_ROUNDING`."""
        return self.status <= int(Status.SOLVED_TO_ROUNDING)

    @property
    def exact(self) -> Tensor:
        """True where solved, and not what the call's warning names as inexact."""
        return self.solved & (self._doubts & int(Doubt.INEXACT) == 0)

    @property
    def at_minimum(self) -> Tensor:
        """True where solved, and no player's cost is known to curve down."""
        return self.solved & (self._doubts & int(Doubt.SADDLE) == 0)

    @property
    def infeasible(self) -> Tensor:
        """True where a certificate shows that an affine problem's constraints cannot all hold."""
        return self._certificate == int(Certificate.INFEASIBLE)

    @property
    def unbounded(self) -> Tensor:
        """True where certificates show that a QP has a feasible point, but no least cost."""
        return self._certificate == int(Certificate.UNBOUNDED)

    x = _block("x", "A program's variables, an MCP's named ones, or a primal-dual one's free ones.")
    y = _block("y", "The non-negative variables of a primal-dual problem, or a QP's multipliers.")
    primals = _block("primals", "Each player's variables, in their shape.")
    states = _block("states", "Each player's states in a trajectory game.")
    initial_states = _block("initial_states", "Each player's, if some agent chooses its own.")
    controls = _block("controls", "Each player's controls in a trajectory game.")
    gains = _block("gains", "In a feedback game, each player's controls' slopes by all states.")
    equality_multipliers = _block("equality_multipliers", "Of a program, or of each player.")
    inequality_multipliers = _block("inequality_multipliers", "Of a program, or of each player.")
    shared_equality_multipliers = _block("shared_equality_multipliers", "Of a game.")
    shared_inequality_multipliers = _block("shared_inequality_multipliers", "Of a game.")

    def _is_usable(self, resumes: bool) -> Tensor:
        return _may_use(self.status, resumes)

    def _is_surely_usable(self, resumes: bool) -> bool:
        """`_is_usable(resumes).all()` in a fifth of the time, but False wherever to look would wait
        for a device or disturb a trace.
        """
        status = self.status
        if is_traced() or is_recorded() or not status.is_cpu or derivative_mode([status]) != PLAIN:
            return False
        return _USABLE[resumes].issuperset(status.numpy().ravel().tolist())

    def _as_start(self, resumes: bool = False) -> Tensor:
        """z, with NaN where it is not usable."""
        if self._is_surely_usable(resumes):
            return self.z.detach()
        return self.z.detach().where(self._is_usable(resumes)[..., None], torch.nan)

    def _remember(self, slopes: Tensor) -> None:
        object.__setattr__(self, "_slopes", slopes.detach().to(self.z, copy=True))

    def _shown(self) -> list[Part]:
        return [part for part in self._parts if part.name[0] != "_"]

    def _mapped(self, function: Callable[[Tensor], Tensor]) -> "Solution":
        leaves = {name: function(getattr(self, name)) for name in _LEAVES}
        solution = Solution(**leaves, _parts=self._parts)
        if self._slopes is not None:
            solution._remember(self._slopes)
        return solution

    def __getitem__(self, index: Any) -> "Solution":
        """Some of the instances, chosen as from a tensor of the batch's shape."""
        return combine_solutions([self], selection(self.status, index))

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> "Solution":  # fmt: skip
        return combine_solutions(*read_call(Solution, func, args, kwargs))

    def detach(self) -> "Solution":
        return self._mapped(Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> "Solution":
        """As `Tensor.to`. `status` and `iterations` move too, but stay integers."""
        z = self.z.to(*args, **kwargs)
        if not z.is_floating_point():
            raise TypeError(f"A Solution takes a floating dtype, got {z.dtype}. Convert its z.")
        return self._mapped(
            lambda x: z if x is self.z else x.to(z if x.is_floating_point() else z.device)
        )

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in _TENSORS)
        return f"Solution({fields})"

    def __getstate__(self) -> dict[str, object]:
        tensors = {name: getattr(self, name).detach() for name in _LEAVES}
        return {"format_version": FORMAT_VERSION, "parts": as_plain(self._parts), **tensors}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, "solution")
        leaves = {name: state[name] for name in _LEAVES if name in state}
        Solution.__init__(self, **leaves, _parts=from_plain(state["parts"]))


def combine_solutions(solutions: Sequence[Solution], operation: Operation) -> Solution:
    """The operation, on each field of these solutions of one problem."""
    first = solutions[0]
    for other in solutions[1:]:
        _refuse_unlike(first, other)
    # The statuses go first, so that an error of PyTorch's is about the batch's dimensions.
    leaves = {"status": operation([x.status for x in solutions], 0)}
    for name in (name for name in _LEAVES if name != "status"):
        fields = [getattr(x, name) for x in solutions]
        leaves[name] = operation(fields, fields[0].ndim - first.status.ndim)
    combined = Solution(**leaves, _parts=first._parts)
    widths = {x._slopes.shape[-1] for x in solutions if x._slopes is not None}
    if len(widths) == 1:
        slopes = [
            x.z.new_full((*x.status.shape, *widths), torch.nan) if x._slopes is None else x._slopes
            for x in solutions
        ]
        combined._remember(operation(slopes, 1))
    return combined


def _refuse_unlike(first: Solution, second: Solution) -> None:
    """Problems whose solutions have the same parts in the same places cannot be told apart."""
    is_alike = first._parts is second._parts or first._shown() == second._shown()
    if not (is_alike and _widths(first) == _widths(second)):
        raise ValueError(
            f"Only solutions of one problem can be joined, and one has {_described(first)}, while "
            f"another has {_described(second)}. Join the tensors that you need instead."
        )


def _widths(solution: Solution) -> tuple[torch.Size, torch.Size]:
    return solution.z.shape[-1:], solution._objective.shape[solution.status.ndim :]


def _described(solution: Solution) -> str:
    (size,), costs = _widths(solution)
    parts = [f", {part.name} {part.shape}" for part in solution._shown() if 0 not in part.shape]
    return f"{size} variables{''.join(parts)} and {'an' if costs else 'no'} objective"


class SolveWarning(UserWarning):
    """Some instances of a batch were not solved, or have no reliable derivative."""


class SlowWarning(UserWarning):
    """A problem's function cannot be compiled, so PyTorch evaluates it at every step."""


class SolveError(RuntimeError):
    """Some instances of a batch were not solved. `solution` holds the whole batch."""

    def __init__(self, message: str, solution: Any) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[type["SolveError"], tuple[str, object]]:
        return SolveError, (str(self), self.solution)


collate_by_stacking(Solution)
pytree.register_pytree_node(
    Solution,
    lambda solution: ([getattr(solution, name) for name in _LEAVES], solution._parts),
    lambda tensors, parts: Solution(**dict(zip(_LEAVES, tensors, strict=True)), _parts=parts),
    serialized_type_name="torch_mcp.Solution",
    to_dumpable_context=lambda parts: json.dumps(as_plain(parts)),
    from_dumpable_context=lambda text: from_plain(json.loads(text)),
    flatten_with_keys_fn=lambda solution: (
        [(pytree.GetAttrKey(name), getattr(solution, name)) for name in _LEAVES],
        solution._parts,
    ),
)
