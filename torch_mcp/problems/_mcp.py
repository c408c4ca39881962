"""Problems given by their function F."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .. import _checks
from .._checks import Shape, ShapeLike
from ..results._parts import Part
from ._base import Function, Layout, Problem, one_sided_bounds
from ._bounds import (
    NamedBoundLike,
    bound_of,
    bound_value,
    checked_named_bounds,
    common_shape,
    flat_bound,
    named_functions,
    names_in,
    resolved,
)
from ._named import (
    Shapes,
    checked_shapes,
    flatten_start,
    paired_rows,
    pieces_from,
    size_of,
    unflatten,
)


class MCP(Problem):
    """Find `lower <= z <= upper` with F = 0 inside the bounds, >= 0 on `lower`, <= 0 on `upper`.

    Args:
        F: `F(z, *params)`, in plain PyTorch, for one instance.
        lower, upper: a tensor, a sequence, a scalar (where the other gives the size) or a
            function of `*params`. Infinite and equal bounds are allowed. Dicts of these name the
            variables and give their shapes. `F` then takes and returns dicts with those names.
        params: each parameter's name and its shape for one instance.
        initial_guess: `initial_guess(*params)` returns z. The default is zero.
    """

    def __init__(
        self,
        F: Function,
        lower: NamedBoundLike = None,
        upper: NamedBoundLike = None,
        *,
        params: Mapping[str, ShapeLike] | None = None,
        initial_guess: Function | None = None,
    ) -> None:
        super().__init__(params, initial_guess)
        self._F = _checks.function("F", F)
        self._lower, self._upper = sides = checked_named_bounds(lower, upper)
        if all(isinstance(side, Tensor) and side.ndim == 0 for side in sides):
            raise ValueError(
                f"lower and upper are both scalars ({format(lower)}, {format(upper)}), which "
                "leaves the size of z open. Make one a vector, such as torch.zeros(n)."
            )
        if not any(map(callable, self._bound_functions().values())):
            self._layout()

    @staticmethod
    def primal_dual(
        G: Function,
        H: Function,
        *,
        n_x: int,
        n_y: int,
        params: Mapping[str, ShapeLike] | None = None,
        initial_guess: Function | None = None,
    ) -> "MCP":
        """`G(x, y, *params) = 0` and `0 <= y ⟂ H(x, y, *params) >= 0`, with `z = (x, y)`."""
        return PrimalDual(G, H, n_x, n_y, params, initial_guess)

    def F(self, z: Tensor, *params: Tensor) -> Tensor:
        if not (shapes := self._named_shapes(params)):
            return _checks.returned("F", self._F(z, *params), len(z))
        return paired_rows("F", self._F(unflatten(z, shapes), *params), shapes)

    def _named_shapes(self, params: Sequence[Tensor]) -> Shapes:
        sides = [resolved(side, params) for side in (self._lower, self._upper)]

        def shape_of(key: str) -> Shape:
            names = f"lower[{key!r}]", f"upper[{key!r}]"
            lower, upper = (
                bound_value(names[k], bound_of(key, sides[k], k), params) for k in (0, 1)
            )
            return common_shape(lower, upper, names)

        shapes: Shapes = {key: shape_of(key) for key in names_in(sides)}
        checked_shapes("lower and upper", shapes)
        return shapes

    def _layout(self, *params: Tensor) -> Layout:
        if shapes := self._named_shapes(params):
            size = _checks.count("The number of variables in lower and upper", size_of(shapes), 1)
            return Layout(size, (Part("x", 0, (size,), pieces=pieces_from(0, shapes)),))
        shape = common_shape(
            bound_value("lower", self._lower, params), bound_value("upper", self._upper, params)
        )
        if len(shape) > 1 or shape == (0,):
            raise ValueError(
                f"lower and upper must be vectors with one entry for each variable, "
                f"got shape {shape}."
            )
        return Layout(shape[0] if shape else 1)

    def _bounds(self, layout: Layout, *params: Tensor) -> tuple[Tensor, Tensor]:
        shapes = _shapes_in(layout) or {None: (layout.size,)}
        lower = flat_bound("lower", self._lower, 0, shapes, params)
        return lower, flat_bound("upper", self._upper, 1, shapes, params)

    def _flatten_start(self, name: str, start: object, layout: Layout, missing: float) -> Tensor:
        if isinstance(start, Mapping) and _shapes_in(layout):
            return flatten_start(name, start, _shapes_in(layout), missing)
        return super()._flatten_start(name, start, layout, missing)

    def _bound_functions(self) -> dict[str, object]:
        return named_functions("lower", self._lower) | named_functions("upper", self._upper)

    def _functions(self) -> dict[str, object]:
        return {"F": self._F, **self._bound_functions(), **super()._functions()}


def _shapes_in(layout: Layout) -> Shapes:
    return {piece.key: piece.shape for part in layout.parts for piece in part.pieces}


class PrimalDual(MCP):
    """The problem that `MCP.primal_dual` builds."""

    _inequalities = ("y",)

    def __init__(
        self,
        G: Function,
        H: Function,
        n_x: int,
        n_y: int,
        params: Mapping[str, ShapeLike] | None,
        initial_guess: Function | None,
    ) -> None:
        Problem.__init__(self, params, initial_guess)
        self._G, self._H = _checks.function("G", G), _checks.function("H", H)
        self._n_x, self._n_y = _checks.count("n_x", n_x), _checks.count("n_y", n_y)
        _checks.count("n_x + n_y", n_x + n_y, least=1)
        self._lower, self._upper = one_sided_bounds(n_x, n_y)

    def F(self, z: Tensor, *params: Tensor) -> Tensor:
        x, y = z.split([self._n_x, self._n_y])
        g = _checks.returned("G", self._G(x, y, *params), self._n_x)
        h = _checks.returned("H", self._H(x, y, *params), self._n_y)
        return torch.cat([g, h])

    def _layout(self, *params: Tensor) -> Layout:
        parts = Part("x", 0, (self._n_x,)), Part("y", self._n_x, (self._n_y,))
        return Layout(self._n_x + self._n_y, parts)

    def _functions(self) -> dict[str, object]:
        return {"G": self._G, "H": self._H, **Problem._functions(self)}
