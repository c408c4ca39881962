"""What a `CrowdLayer` returns."""

from collections.abc import Iterable
from operator import itemgetter

import torch
from torch import Tensor

from ..compat._pytorch import pytree
from ..results._status import Doubt, Status


class CrowdSolution(tuple[Tensor, ...]):
    """Five fields with a row for every agent, which unpack as a named tuple's do. The agents of a
    group have the same last three, but for any that a large group has given up.
    """

    _fields = __match_args__ = ("states", "controls", "status", "residual", "iterations")
    _doubts: Tensor

    def __new__(
        cls, states: Tensor, controls: Tensor, status: Tensor, residual: Tensor, iterations: Tensor,
        _doubts: Tensor | None = None,
    ) -> "CrowdSolution":  # fmt: skip
        solution = super().__new__(cls, (states, controls, status, residual, iterations))
        is_known = _doubts is not None or not isinstance(status, Tensor)
        solution._doubts = _doubts if is_known else torch.zeros_like(status)  # type: ignore[assignment]
        return solution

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
        return self.solved & (self._doubts & int(Doubt.INEXACT) == 0)

    @property
    def at_minimum(self) -> Tensor:
        """True where solved, and nobody's cost in the agent's group is known to curve down."""
        return self.solved & (self._doubts & int(Doubt.SADDLE) == 0)

    def _asdict(self) -> dict[str, Tensor]:
        return dict(zip(self._fields, self, strict=True))

    def _replace(self, **fields: Tensor) -> "CrowdSolution":
        return CrowdSolution(**self._asdict() | fields, _doubts=self._doubts)

    def __getnewargs__(self) -> tuple[Tensor, ...]:
        return tuple(self)

    def __repr__(self) -> str:
        return f"CrowdSolution({', '.join(f'{k}={x!r}' for k, x in self._asdict().items())})"


def _rebuilt(leaves: Iterable[Tensor], _: object) -> CrowdSolution:
    return CrowdSolution(*leaves)


pytree.register_pytree_node(CrowdSolution, lambda x: ([*x, x._doubts], None), _rebuilt)
