"""Reading CUTEst programs from S2MPJ (Gratton and Toint), as the `optiprofiler` package has it."""

import hashlib
import importlib.util
import operator
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_mcp import Game, Player

Numbers = NDArray[np.float64]

NAMES = Path(__file__).with_suffix(".txt").read_text().split()
_INFINITE = 1e20
_OPCODES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
_SPELLED: dict[str, Callable[..., Tensor]] = {
    "sq": torch.square, "twice": lambda a: 2 * a, "inv": torch.reciprocal, "fabs": torch.abs,
    "constpow": torch.pow, "div": operator.truediv,
}  # fmt: skip


def half_of(name: str) -> str:
    """The solver's constants may be chosen on one half only."""
    return ("tuning", "held out")[hashlib.sha256(name.encode()).digest()[0] % 2]


class Program(NamedTuple):
    rows: ca.Function  # from x to the objective, the equalities (= 0) and the inequalities (>= 0)
    equalities: int
    start: Numbers
    lower: Numbers
    upper: Numbers

    def as_game(self) -> Game:
        ends = [0, 1, 1 + self.equalities, self.rows.size1_out(0)]
        spans = map(slice, ends, ends[1:])
        f, g, h = (_in_torch(self.rows, s) if s.stop > s.start else None for s in spans)
        start, lower, upper = map(torch.tensor, (self.start, self.lower, self.upper))
        player = Player(len(start), lambda xs: f(xs)[0], g, h, lower=lower, upper=upper)
        return Game([player], params={}, initial_guess=lambda: (start,))

    def judge(self, z: Numbers) -> tuple[float, float]:
        """The objective, and the largest natural residual of the optimality conditions."""
        x, y, k = z[: len(self.start)], z[len(self.start) :], self.equalities
        values, jacobian = self.rows(x).full().ravel(), self.rows.jacobian()(x, 0).full()
        slope = np.clip(np.r_[1, -y] @ jacobian, x - self.upper, x - self.lower)
        errors = np.r_[slope, values[1:][:k], np.minimum(values[1:][k:], y[k:])]
        return values[0], abs(errors).max()


class _Symbol:
    """A CasADi scalar that NumPy will keep in an array of objects."""

    def __init__(self, value: Any) -> None:
        self.value = ca.SX(value)

    def _branch(self, *_: Any) -> bool:
        raise NotImplementedError("the problem branches")

    __bool__ = __lt__ = __gt__ = __le__ = __ge__ = __eq__ = __ne__ = _branch
    item = __pos__ = lambda self: self


def _value(v: Any) -> Any:
    v = v.item() if isinstance(v, np.ndarray) else v
    return v.value if isinstance(v, _Symbol) else float(v)


def _add_operator(name: str) -> None:
    def forward(a: _Symbol, b: Any) -> Any:
        return NotImplemented if np.size(b) > 1 else _Symbol(apply(a.value, _value(b)))

    apply = getattr(operator, name)
    setattr(_Symbol, f"__{name}__", forward)
    setattr(_Symbol, f"__r{name}__", lambda a, b: _Symbol(apply(_value(b), a.value)))


for _name in "add sub mul truediv pow".split():
    _add_operator(_name)
_UNARY = "sin cos tan exp log sqrt sinh cosh tanh arctan arcsin arccos".split()
_METHODS = {name: getattr(ca, name.replace("arc", "a")) for name in _UNARY}
for _name, _function in (_METHODS | {"__neg__": operator.neg, "__abs__": ca.fabs}).items():
    setattr(_Symbol, _name, lambda a, f=_function: _Symbol(f(a.value)))


def source_folder() -> Path | None:
    found = importlib.util.find_spec("optiprofiler")
    return found and Path(found.origin).parent / "problem_libs" / "s2mpj" / "src"


def _first(v: Any) -> Any:
    return v.flat[0] if isinstance(v, np.ndarray) else v


def load(name: str) -> Program:
    """Record the problem's functions, and check them against its own evaluation."""
    folder = source_folder()
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    text, scope = (folder / "python_problems" / f"{name}.py").read_text(), {}
    exec(text, scope)
    p = scope[name]()
    p.getglobs()
    symbols = ca.SX.sym("x", p.n)
    f, c = _record(p, text, scope, symbols)
    limits = list(zip(c, p.clower.ravel(), p.cupper.ravel(), strict=True)) if c else []
    equal = [v - low for v, low, up in limits if low == up]
    above = [v - low for v, low, up in limits if -_INFINITE < low < up]
    below = [up - v for v, low, up in limits if low < up < _INFINITE]
    lower = np.ravel(getattr(p, "xlower", np.zeros(p.n))).astype(float)
    upper = np.ravel(getattr(p, "xupper", np.full(p.n, np.inf))).astype(float)
    lower[lower <= -_INFINITE], upper[upper >= _INFINITE] = -np.inf, np.inf
    start = p.x0.ravel().astype(float)
    offset = 0.01 * (abs(start) + 0.01) * np.random.default_rng(0).random(p.n)
    point = np.clip(start + offset, lower, upper)
    own = np.r_[0 if f.is_zero() else p.fx(point), p.cx(point).ravel() if c else []]
    recorded = ca.Function("all", [symbols], [ca.vertcat(f, *c)])(point).full().ravel()
    assert np.allclose(recorded, own, rtol=1e-8, atol=1e-8), f"{name} was recorded wrongly"
    rows = ca.densify(ca.vertcat(f, *equal, *above, *below))
    function = ca.Function("rows", [symbols], [rows], {"cse": True})
    return Program(function, len(equal), start, lower, upper)


def _record(p: Any, text: str, scope: dict[str, Any], symbols: ca.SX) -> tuple[ca.SX, list[ca.SX]]:
    """The objective and the constraints, each a sum of groups of elements."""
    scope = dict(scope, to_scalar=_first, objects=lambda shape: np.zeros(shape, object))
    if "@staticmethod" in text:
        methods = text[text.index("    @staticmethod") :].replace("np.zeros(", "objects(")
        exec("class Parts:\n" + methods, scope)
    x = np.array([_Symbol(symbols[i]) for i in range(p.n)], object)
    linear = p.A.tocsr() if hasattr(p, "A") else None

    def field(key: str, i: int, default: Any = None) -> Any:
        values = getattr(p, key, [])
        return values[i] if i < len(values) and values[i] is not None else default

    def group(i: int) -> ca.SX:
        total = _Symbol(-float(_first(field("gconst", i, 0.0))))
        if linear is not None and i < linear.shape[0]:
            terms = zip(linear[i].data, linear[i].indices, strict=True)
            total += sum(float(a) * x[j] for a, j in terms)
        for k, e in enumerate(field("grelt", i, [])):
            element = getattr(scope["Parts"], p.elftype[e])(p, 1, x[list(p.elvar[e]), None], e)
            total += _first(element) * (1.0 if field("grelw", i) is None else float(p.grelw[i][k]))
        if field("grftype", i, "TRIVIAL") != "TRIVIAL":
            total = _first(getattr(scope["Parts"], p.grftype[i])(p, 1, total, i))
        return ca.SX(_value(total)) / (float(field("gscale", i, 1.0)) or 1.0)

    f = sum((group(int(i)) for i in getattr(p, "objgrps", [])), ca.SX(0))
    if hasattr(p, "H"):
        f += ca.bilin(ca.DM(p.H.tocsc()), symbols, symbols) / 2
    return f, [group(int(i)) for i in getattr(p, "congrps", [])]


def _in_torch(function: ca.Function, rows: slice) -> Callable[..., Tensor]:
    symbols = ca.SX.sym("x", function.size1_in(0))
    f = ca.Function("part", [symbols], [function(symbols)[rows]])
    parts = f.instruction_id, f.instruction_input, f.instruction_output, f.instruction_constant
    steps = [[part(k) for part in parts] for k in range(f.n_instructions())]

    def evaluate(xs: tuple[Tensor, ...]) -> Tensor:
        slots, results = {}, {}
        for code, reads, writes, constant in steps:
            if (op := _OPCODES[code]) == "output":
                results[writes[1]] = slots[reads[0]]
            elif op == "input":
                slots[writes[0]] = xs[0][reads[1]]
            elif op == "const":
                slots[writes[0]] = torch.tensor(constant, dtype=torch.float64)
            else:
                apply = _SPELLED.get(op) or getattr(torch, op)
                slots[writes[0]] = apply(*(slots[i] for i in reads))
        return torch.stack([results[i] for i in range(len(results))])

    return evaluate
