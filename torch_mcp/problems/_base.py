"""What the compiler needs to know of any problem."""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import _checks, _stored
from .._checks import Shape, ShapeLike
from ..compat._transforms import gradients
from ..results._parts import Part

Function = Callable[..., Any]  # a user's: what it takes depends on the problem's parameters
Index = TypeVar("Index", int, Tensor)
Same = TypeVar("Same", bound="Described")
OPENING = "opening "
BOUND_MULTIPLIERS = "_bound_multipliers"  # parts for bounds that are written as inequalities


class Block(NamedTuple):
    """A term of an affine F: `factor` times a parameter, placed at `row` (and `column`)."""

    parameter: str
    factor: float
    row: int
    column: int | None = None  # None for a vector, which is added as it is
    transposed: bool = False


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """Costs and constraints, for a term whose values are `own` variables, then their multipliers.

    Attributes:
        parts: from the own variables, all the values and the parameters, to a vector of costs and
            one of constraints. It takes from the values whatever is held fixed. Any further
            vectors are more rows of the conditions.
    """

    parts: Callable[..., Sequence[Tensor]]
    own: int

    def total(self, costs: Tensor, constraints: Tensor, values: Tensor) -> Tensor:
        return costs.sum() - (values[self.own : self.own + len(constraints)] * constraints).sum()

    def conditions(self, values: Tensor, *params: Tensor) -> Tensor:
        """The gradient by the own variables, then the constraints."""

        def total(own: Tensor) -> tuple[Tensor, ...]:
            costs, constraints, *rows = self.parts(own, values, *params)
            return self.total(costs, constraints, values), constraints, *rows

        return torch.cat(gradients(total, values[: self.own]))


class Opening(NamedTuple):
    """An easier problem in some of the variables, whose solution is a good start. It has the same
    guess and costs. Its F and its bounds come from terms whose output begins with `OPENING`.
    """

    rows: tuple[int, ...]
    primal_count: int

    def terms(self, own: Iterable["Term"], size: int) -> Iterator["Term"]:
        """From terms in its own z, for a problem of that size."""
        rows = torch.tensor([*self.rows, -1])
        count = len(self.rows)
        for term in (term for term in own if term.output in ("f", "lower", "upper")):
            reads = rows[term.reads.clamp(-1, count)]
            reads = reads.where(term.reads < count, term.reads + size - count)
            yield replace(term, output=OPENING + term.output, reads=reads, writes=rows[term.writes])


@dataclass(frozen=True)
class Layout:
    """The arrangement of z."""

    size: int
    parts: tuple[Part, ...] = ()
    # How many leading variables are minimised over, where the problem knows. The rest are
    # multipliers.
    primal_count: int | None = None
    leader: int | None = None  # the one player whose cost is minimised, if the rest only follow
    opening: Opening | None = None
    # So many of the followers' `Slopes` come after `size` entries, and then their equations'
    # multipliers. The leader minimises over the slopes too, but a solution shows neither.
    slope_count: int = 0

    @property
    def size_with_slopes(self) -> int:
        return self.size + 2 * self.slope_count

    def is_primal(self, rows: Tensor) -> Tensor:
        """Which of these entries are minimised over, where the problem knows."""
        is_slope = (self.size <= rows) & (rows < self.size + self.slope_count)
        return (rows < (self.primal_count or 0)) | is_slope

    def players(self) -> NDArray[np.int64]:
        """Who owns each variable, with -1 for a shared multiplier. A program has one player."""
        if self.leader is not None:
            return np.zeros(self.size_with_slopes, np.int64)
        owners = np.full(self.size, -1 if any(part.per_player for part in self.parts) else 0)
        for name in ("primals", "equality_multipliers", "inequality_multipliers"):
            own = (part for part in self.parts if part.per_player and part.name == name)
            for player, part in enumerate(own):
                owners[part.start : part.stop] = player
        return owners

    def label(self, row: int) -> str:
        """The variable or the constraint that has this entry of z, in the user's terms."""
        for k, part in reversed(list(enumerate(self.parts))):
            player = sum(other.name == part.name for other in self.parts[:k])
            for piece in part.shown() if part.name[0] != "_" else ():
                for place in np.argwhere(piece.positions() == row)[:1]:
                    key = "" if piece.key is None else f"[{piece.key!r}]"
                    entry = f"[{', '.join(map(str, place))}]" * bool(len(place))
                    name = part.name.removesuffix("_multipliers").replace("primals", "x")
                    return f"player {player}'s " * part.per_player + name + key + entry
        return f"z[{row}]"


class Stepped(NamedTuple):
    """A parameter of which a term takes one row at each place."""

    dims: int = 1  # the leading ones, which number its rows
    period: int = 1  # steps for each row. After the last row comes the first

    def rows(self, steps: Index, shape: Shape) -> Index:
        return steps // self.period % math.prod(shape[: self.dims])


@dataclass(frozen=True)
class Term:
    """A function, and the places where it adds to "f", "costs", "lower", "upper" or "guess".

    One term, the first, may give "lagged" values for the others to read. They are functions of z,
    but Newton's steps hold them fixed. That term and those of the guess may *carry*: each place
    may read what the term's earlier places have written.

    Attributes:
        function: from a vector of values and the parameters, to a vector of results.
        reads: for each place, where its values are in z followed by the parameter `source`.
            -1 reads a zero, and `earlier(k)` lagged entry k. In a guess, that reads result k of
            the place before.
        writes: for each place, the entries that its results add to. -1 drops a result.
        steps: for each place, what chooses its row of the `Stepped` parameters. None for
            a term that has one place and takes whole parameters. Alone, it gives the whole output.
        lagrangian: if the results are its conditions, or its costs.
        mirrors: whether the Jacobian of the conditions is sure to be symmetric, but for signs.
        helpers: how many of the last values and results belong to lifted corners.
    """

    output: str
    function: Callable[..., Tensor]
    reads: Tensor
    writes: Tensor
    steps: Tensor | None = None
    lagrangian: Lagrangian | None = None
    mirrors: bool = True
    helpers: int = 0
    source: int = 0

    @property
    def carries(self) -> bool:
        return self.output in ("guess", "lagged") and bool((self.reads < -1).any())

    @functools.cached_property
    def reads_lagged(self) -> bool:
        return self.output != "guess" and bool((self.reads < -1).any())

    @functools.cached_property
    def links(self) -> Tensor:
        """For each read of a term that carries, its position among all the term's results, or -1.
        It is always one of the place before.
        """
        if self.output == "guess":
            before = torch.arange(-1, len(self.reads) - 1)[:, None] * self.writes.shape[1]
            return (before + earlier(self.reads)).where(self.reads < -1, -1)
        writes = self.writes.flatten()
        positions = torch.full((int(writes.max()) + 2,), -1)
        positions[writes] = torch.arange(len(writes))
        return positions[earlier(self.reads).clamp(min=0)].where(self.reads < -1, -1)

    @property
    def primals(self) -> int | None:
        """The size of the symmetric block, if there is one."""
        return self.lagrangian.own if self.lagrangian and self.mirrors else None


class Slopes(NamedTuple):
    """What replaces a term of a Nash game's F at some places, where followers have corners. The
    slope at each corner is then one more of their variables, with an equation and no bound.
    """

    term: int  # its position among the terms of that F
    places: Tensor
    size: int  # how many slopes each place has. They follow the values, and their rows the results
    function: Callable[..., Tensor]


def earlier(entries: Index) -> Index:
    """See `Term.reads`. It is its own inverse."""
    return -2 - entries


class Described:
    """Holds users' functions, and copies and pickles them along with itself."""

    def __deepcopy__(self: Same, memo: dict[int, object]) -> Same:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update({k: _stored.copy_function(v, memo) for k, v in vars(self).items()})
        return twin

    def __copy__(self: Same) -> Same:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, object]:
        """A function may reach its own problem, and only the caller's pickler can close that loop.
        It may be unable to name a user's subclass.
        """

        def is_apart(item: object) -> bool:
            is_ours = isinstance(item, Described) and item.__module__.startswith("torch_mcp")
            return is_ours or item is self

        recipe = _stored.pack(vars(self), is_apart)
        return {"format_version": _stored.FORMAT_VERSION, "recipe": recipe}

    def __setstate__(self, state: dict[str, Any]) -> None:
        _stored.check_version(state, "problem")
        self.__dict__.update(_stored.unpack(*state["recipe"]))


class Problem(Described):
    """A family of mixed complementarity problems. Every method takes one instance, in which a
    sparse parameter is a `SparseMatrix` that acts as a tensor.
    """

    _inequalities: tuple[str, ...] = ()  # the parts that hold their multipliers, and end z
    _stops_gradient = False  # it is known to, in a way that tracing would not see

    def __init__(
        self, params: Mapping[str, ShapeLike] | None, initial_guess: Function | None = None
    ) -> None:
        params = {} if params is None else params
        if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
            raise TypeError(
                f"params must map names to shapes, as in {{'theta': 2}}, got {params!r}."
            )
        if "init" in params:
            raise ValueError("params cannot use the name 'init', the layer's own. Rename it.")
        self.params: dict[str, Shape] = {
            name: _checks.shape(f"params[{name!r}]", shape) for name, shape in params.items()
        }
        self._initial_guess = _checks.function("initial_guess", initial_guess, optional=True)

    def F(self, z: Tensor, *params: Tensor) -> Tensor:
        """The function whose complementarity with the bounds is sought."""
        raise NotImplementedError

    def _read_limits(self) -> None:
        """Before a trace: decide again whatever follows from the values of captured bounds."""

    def _deciding_limits(self) -> Iterator[Tensor | Function | None]:
        """The bounds and prices whose infinities and zeros decide which rows there are."""
        yield from ()

    def _broken_at_start(self, *params: Any) -> str:
        """What an unsolved instance's parameters already violate, if that can be told."""
        return ""

    def _layout(self, *params: Tensor) -> Layout:
        raise NotImplementedError

    def _bounds(self, layout: Layout, *params: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _terms(self, layout: Layout) -> list[Term]:
        """F, the bounds, the guess and any players' costs, as sums of terms."""
        everything = torch.arange(layout.size)[None]
        return [Term("f", self.F, everything, everything), *self._limit_terms(layout, self._bounds)]

    def _with_slopes(self, layout: Layout, slopes: Sequence[Slopes]) -> tuple[Layout, list[Term]]:
        """A game's layout and terms, once its followers have these variables too."""
        raise NotImplementedError

    def _limit_terms(
        self, layout: Layout, bounds: Callable[..., tuple[Tensor, Tensor]]
    ) -> list[Term]:
        """The bounds and the guess. `bounds` takes what `_bounds` does."""
        everything = torch.arange(layout.size)[None]
        nothing = everything[:, :0]
        return [
            Term("lower", lambda _, *p: bounds(layout, *p)[0], nothing, everything),
            Term("upper", lambda _, *p: bounds(layout, *p)[1], nothing, everything),
            Term("guess", lambda _, *p: self._guess(layout, *p), nothing, everything),
        ]

    def _stepped(self) -> dict[int, Stepped]:
        """By their positions among the parameters."""
        return {}

    def _dense(self) -> Collection[str]:
        """The parameters that terms read by position, and that so cannot stay sparse."""
        return ()

    def _refuse(self, options: Mapping[str, float | None]) -> None:
        """Raise if the problem cannot have these options of a layer."""

    def _functions(self) -> dict[str, object]:
        """The user's functions by name. The names of modules become keys of `state_dict()`."""
        return {"initial_guess": self._initial_guess}

    def _blocks(self) -> list[Block] | None:
        """F as a sum of parameter blocks, where it is one. Such an F needs no tracing."""
        return None

    def _filled(self, params: list[Tensor], sparse: Collection[str]) -> list[Tensor]:
        """Flat parameters with numbers for any NaN that does not count. It is differentiable."""
        return params

    def _prepare(self, params: list[Tensor], patterns: Mapping[str, Tensor]) -> list[Tensor]:
        """Rewrite a batch of contiguous parameters into an equivalent one that keeps F finite."""
        return params

    def _finite(self, params: list[Tensor]) -> list[Tensor]:
        """The same without a look at their values, so that it can be traced."""
        return params

    def _without_cost(self, params: list[Tensor]) -> list[Tensor]:
        """A QP's flat parameters with the same constraints, and a zero cost."""
        raise NotImplementedError

    def _noise(self, layout: Layout, count: int, generator: torch.Generator) -> Tensor:
        """So many directions in which to look for other solutions, with standard normal entries."""
        size = layout.primal_count or layout.size
        return torch.randn(count, size, generator=generator, dtype=torch.float64)

    def _guess(self, layout: Layout, *params: Tensor) -> Tensor:
        if self._initial_guess is None:
            return torch.zeros(layout.size, dtype=torch.float64)
        start = self._flatten_start("initial_guess", self._initial_guess(*params), layout, 0.0)
        if start.ndim > 1:
            raise ValueError(
                f"initial_guess must return one instance, got shape {tuple(start.shape)}."
            )
        return torch.nn.functional.pad(start, (0, layout.size - len(start)))

    def _flatten_start(self, name: str, start: object, layout: Layout, missing: float) -> Tensor:
        """Anything that a guess may be, as the leading entries of z: shape `(..., k)`. Variables
        whose names are left out get `missing`.
        """
        sizes = {layout.size, *[math.prod(part.shape) for part in layout.parts if part.name == "x"]}
        if layout.primal_count is not None:
            sizes.add(layout.primal_count)
        start = as_float64(name, start)
        if start.ndim == 0 and 1 in sizes:
            return start[None]
        if start.ndim == 0 or start.shape[-1] not in sizes:
            raise ValueError(
                f"{name} must have {' or '.join(map(str, sorted(sizes)))} values in its last "
                f"dimension, got shape {tuple(start.shape)}."
            )
        return start


def from_numpy(name: str, array: NDArray[np.generic]) -> Tensor:
    """A copy of an array with any strides, byte order and real type."""
    if array.dtype.kind not in "biufO" or np.ma.is_masked(array):
        found = "masked entries" if np.ma.is_masked(array) else f"dtype {array.dtype}"
        raise TypeError(f"{name} must be real numbers, got an array with {found}. Convert it.")
    kinds = {"b": "?", "i": "i8", "u": "i8", "f": f"f{min(array.itemsize, 8)}", "O": "f8"}
    try:
        return torch.from_numpy(np.array(array, kinds[array.dtype.kind], order="C"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be real numbers, got an array of other objects.") from error


def home(tensor: Tensor) -> torch.device:
    """Where to compute with it in float64, which devices such as MPS lack."""
    return tensor.device if tensor.device.type in ("cuda", "meta") else torch.device("cpu")


def to_float64(tensor: Tensor, device: torch.device) -> Tensor:
    """Moved first, and only then cast."""
    return (tensor if tensor.device == device else tensor.to(device)).double()


def as_float64(name: str, value: object) -> Tensor:
    if isinstance(value, np.ndarray):
        is_viewable = value.dtype == np.float64 and value.flags.carray and type(value) is np.ndarray
        value = torch.from_numpy(value) if is_viewable else from_numpy(name, value)
    if isinstance(value, Tensor):
        return value.double() if value.is_cpu else to_float64(value, home(value))
    try:
        return torch.as_tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor, a number or a sequence of numbers, "
            f"got {type(value).__name__}."
        ) from error


def one_sided_bounds(free: int, non_negative: int) -> tuple[Tensor, Tensor]:
    """The bounds of `free` unbounded variables followed by `non_negative` ones."""
    upper = torch.full((free + non_negative,), math.inf, dtype=torch.float64)
    return torch.cat([-upper[:free], upper.new_zeros(non_negative)]), upper
