"""What a `CrowdLayer` returns."""

from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ..compat._pytorch import pytree
from ..results._status import Doubt, Status


class CrowdSolution(tuple[Tensor, ...]):
    """Five fields with a row for every agent, which unpack as a named tuple's do. The agents of a
    group have the same last three, but for any that a large group has given up.
    """

    _fields = __match_args__ = ("states", "controls", "status", "residual", "iterations")
    _doubts: Tensor | None  # they go with `status`

    def __new__(
        cls, states: Tensor, controls: Tensor, status: Tensor, residual: Tensor, iterations: Tensor,
        _doubts: Tensor | None = None,
    ) -> "CrowdSolution":  # fmt: skip
        solution = super().__new__(cls, (states, controls, status, residual, iterations))
        if isinstance(status, Tensor):  # for earlier formats, which load without `__init__`
            solution._doubts = torch.zeros_like(status)
        return solution

    def __init__(
        self, states: Tensor, controls: Tensor, status: Tensor, residual: Tensor,
        iterations: Tensor, _doubts: Tensor | None = None,
    ) -> None:  # fmt: skip
        self._doubts = _doubts

    states = property(itemgetter(0), doc="`(agents, horizon, state)`, after each step.")
    controls = property(itemgetter(1), doc="`(agents, horizon, control)`.")
    status = property(itemgetter(2))
    residual = property(itemgetter(3))
    iterations = property(itemgetter(4))

    @property
    def solved(self) -> Tensor:
        return self[2] <= int(Status.SOLVED_TO_ROUNDING)

    @property
    def exact(self) -> Tensor:
        """True where solved, and not what the call's warning names as inexact."""
        return self._is_without(Doubt.INEXACT)

    @property
    def at_minimum(self) -> Tensor:
        """True where solved, and nobody's cost in the agent's group is known to curve down."""
        return self._is_without(Doubt.SADDLE)

    def _is_without(self, doubt: Doubt) -> Tensor:
        if self._doubts is None:
            raise ValueError(
                "This solution was put together from fields, which do not tell exact or "
                "at_minimum. Read those from the layer's own result."
            )
        return self.solved & (self._doubts & int(doubt) == 0)

    @classmethod
    def _make(cls, fields: Iterable[Tensor]) -> "CrowdSolution":
        return cls(*fields)

    @property
    def _asdict(self) -> Callable[[], dict[str, Tensor]]:
        """With a method here PyTorch's trees would see a named tuple, and lose the doubts."""
        return lambda: dict(zip(self._fields, self, strict=True))

    def _replace(self, **fields: Tensor) -> "CrowdSolution":
        doubts = None if "status" in fields else self._doubts
        return CrowdSolution(**self._asdict() | fields, _doubts=doubts)

    def __getnewargs__(self) -> tuple[Tensor, ...]:
        return tuple(self)

    def __repr__(self) -> str:
        return f"CrowdSolution({', '.join(f'{k}={x!r}' for k, x in self._asdict().items())})"


def _rebuilt(leaves: Iterable[Tensor], _: object) -> CrowdSolution:
    return CrowdSolution(*leaves)


def _with_keys(solution: CrowdSolution) -> tuple[list[tuple[Any, Tensor]], None]:
    leaves = solution._asdict() | (
        {} if solution._doubts is None else {"_doubts": solution._doubts}
    )
    return [(pytree.GetAttrKey(name), x) for name, x in leaves.items()], None


def _leaves(solution: CrowdSolution) -> tuple[list[Tensor], None]:
    return [x for _, x in _with_keys(solution)[0]], None


pytree.register_pytree_node(CrowdSolution, _leaves, _rebuilt, flatten_with_keys_fn=_with_keys)
