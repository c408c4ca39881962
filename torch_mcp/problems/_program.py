"""Nonlinear programs: games with one player."""

from collections.abc import Mapping
from dataclasses import replace

from torch import Tensor

from .._checks import ShapeLike
from ._base import Function, Layout, Problem, as_float64
from ._bounds import NamedBoundLike
from ._game import Game, Player, Variables
from ._named import Variable


class Program(Game):
    """Minimise `objective(x, *params)`. Signs of multipliers follow `L = f - λ'g - μ'h`.

    Args:
        shape: the shape of x, or a dict of names and shapes. Then x, its bounds, its guess and
            `solution.x` are dicts, and a name left out of a bound or a guess has none.
        objective: a scalar.
        equality, inequality: constraints `= 0` and `>= 0`, as functions of `(x, *params)`. Each
            returns a tensor, a dict or a tuple, and its multipliers come back in that form.
        lower, upper: bounds that broadcast to `shape`, or functions of `*params` that return
            them. Unlike inequalities they add no multipliers, and hold at every iterate.
        params: each parameter's name and its shape for one instance.
        initial_guess: `initial_guess(*params)` returns x. The default is zero.
    """

    def __init__(
        self,
        shape: ShapeLike | Mapping[str, ShapeLike],
        objective: Function,
        equality: Function | None = None,
        inequality: Function | None = None,
        *,
        lower: NamedBoundLike = None,
        upper: NamedBoundLike = None,
        params: Mapping[str, ShapeLike] | None = None,
        initial_guess: Function | None = None,
    ) -> None:
        player = Player(shape, objective, equality, inequality, lower=lower, upper=upper)
        super().__init__([player], params=params, initial_guess=initial_guess)

    def _as_given(self, xs: Variables) -> Variable:
        return xs[0]

    def _prefix(self, owner: int) -> str:
        return ""

    def _layout(self, *params: Tensor) -> Layout:
        layout = super()._layout(*params)
        x, *rest = (part._replace(per_player=False) for part in layout.parts if part.per_player)
        return replace(layout, parts=(x._replace(name="x"), *rest))

    def _functions(self) -> dict[str, object]:
        return self.players[0]._functions() | Problem._functions(self)

    def _flatten_start(self, name: str, start: object, layout: Layout, missing: float) -> Tensor:
        if not isinstance(start, Mapping):
            start = as_float64(name, start)
            shape = self.players[0]._shapes.get(None)
            is_x = shape is not None and start.shape[start.ndim - len(shape) :] == shape
            if not is_x and start.shape[-1:] == (layout.size,):
                return start
        return self._flatten_own(0, name, start, missing)
