"""Problems given by their function F."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from ..results._solution import Part
from ._base import Function, Layout, Problem, one_sided_bounds
from ._bounds import bound_value, checked_bounds, common_shape, spread_bound


class MCP(Problem):
    """Find `lower <= z <= upper` with F = 0 inside the bounds, >= 0 on `lower`, <= 0 on `upper`.

    Args:
        F: `F(z, *params)`, in plain PyTorch, for one instance.
        lower, upper: a tensor, a sequence, a scalar (where the other gives the size) or a
            function of `*params`. Infinite and equal bounds are allowed.
        params: each parameter's name and its shape for one instance.
        initial_guess: `initial_guess(*params)` returns z. The default is zero.
    """

    def __init__(
        self,
        F: Function,
        lower: Any,
        upper: Any,
        *,
        params: Mapping[str, Any],
        initial_guess: Function | None = None,
    ) -> None:
        super().__init__(params, initial_guess)
        self._F = _checks.function("F", F)
        self._lower, self._upper = checked_bounds(lower, upper)
        if not callable(self._lower) and not callable(self._upper):
            if self._lower.ndim == self._upper.ndim == 0:
                raise ValueError(
                    f"lower and upper are both scalars ({lower}, {upper}), which leaves the size "
                    "of z open. Make one a vector, such as torch.zeros(n)."
                )
            self._layout()

    @staticmethod
    def primal_dual(
        G: Function,
        H: Function,
        *,
        n_x: int,
        n_y: int,
        params: Mapping[str, Any],
        initial_guess: Function | None = None,
    ) -> "MCP":
        """`G(x, y, *params) = 0` and `0 <= y ⟂ H(x, y, *params) >= 0`, with `z = (x, y)`."""
        return PrimalDual(G, H, n_x, n_y, params, initial_guess)

    def F(self, z: Tensor, *params: Any) -> Tensor:
        return _checks.returned("F", self._F(z, *params), len(z))

    def _layout(self, *params: Any) -> Layout:
        shape = common_shape(
            bound_value("lower", self._lower, params), bound_value("upper", self._upper, params)
        )
        if len(shape) > 1 or shape == (0,):
            raise ValueError(
                f"lower and upper must be vectors with one entry for each variable, "
                f"got shape {shape}."
            )
        return Layout(shape[0] if shape else 1)

    def _bounds(self, layout: Layout, *params: Any) -> tuple[Tensor, Tensor]:
        return (
            spread_bound("lower", self._lower, (layout.size,), params),
            spread_bound("upper", self._upper, (layout.size,), params),
        )

    def _functions(self) -> dict[str, Any]:
        return {"F": self._F, "lower": self._lower, "upper": self._upper, **super()._functions()}


class PrimalDual(MCP):
    """The problem that `MCP.primal_dual` builds."""

    _inequalities = ("y",)

    def __init__(
        self,
        G: Function,
        H: Function,
        n_x: int,
        n_y: int,
        params: Mapping[str, Any],
        initial_guess: Function | None,
    ) -> None:
        Problem.__init__(self, params, initial_guess)
        self._G, self._H = _checks.function("G", G), _checks.function("H", H)
        self._n_x, self._n_y = _checks.count("n_x", n_x), _checks.count("n_y", n_y)
        _checks.count("n_x + n_y", n_x + n_y, least=1)
        self._lower, self._upper = one_sided_bounds(n_x, n_y)

    def F(self, z: Tensor, *params: Any) -> Tensor:
        x, y = z.split([self._n_x, self._n_y])
        g = _checks.returned("G", self._G(x, y, *params), self._n_x)
        h = _checks.returned("H", self._H(x, y, *params), self._n_y)
        return torch.cat([g, h])

    def _layout(self, *params: Any) -> Layout:
        parts = Part("x", 0, (self._n_x,)), Part("y", self._n_x, (self._n_y,))
        return Layout(self._n_x + self._n_y, parts)

    def _functions(self) -> dict[str, Any]:
        return {"G": self._G, "H": self._H, **Problem._functions(self)}
