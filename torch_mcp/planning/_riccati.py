"""The backward pass of a feedback game: the coupled Riccati recursion of the iterative
linear-quadratic method, with the dynamics' second derivatives.

A step has the state x before it, the controls u and the state y after it, each with all agents'
entries. Write v = (x, u) and w = (y, u). The dynamics are y = f(v), which an iterate need not meet.
Agent i pays l_i(w) at the step, barriers included, and models what it pays afterwards as
p_i'dy + ½ dy'P_i dy. The sum of the two has a gradient a_i and a Hessian A_i by w, and with y
eliminated, a gradient g_i and a Hessian H_i by v:

    C = ∂(f(v), u)/∂v               d = (f(v) - y, 0)
    a_i = ∇l_i + (p_i, 0)           A_i = ∇²l_i + diag(P_i, 0)
    g_i = C'(a_i + A_i d)           H_i = C'A_i C + ∇²(a_i[y]'f) + diag(δ_i)

The policy du = K dx + k makes each agent stationary in its own controls u_i, whatever dx is.
Putting it in gives the models for the step before:

    0 = (g_i + H_i [dx; K dx + k])[u_i]
    P_i ← [I; K]' H_i [I; K]        p_i ← [I; K]' (g_i + H_i [0; k])

A control on its bound has zeros in K and k. The damping δ_i keeps H_i[u_i, u_i] positive definite
and k short, and vanishes at a minimum.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..compat._transforms import gradient, jacobian
from ._clauses import ConstraintKey, Tables
from ._layout import StagedLayout
from ._step import Params, Vectors
from ._terms import in_whole

_ACTIVE_STIFFNESS = 1e9  # a bound is active where its barrier's second derivative is above this
_STEP_DAMPING = 10.0  # how strongly δ shortens a long step k


class Models(NamedTuple):
    """What the pass gives at a step. The step before it reads the `CARRIED` fields."""

    gains: Tensor  # K
    states: Tensor  # y, about which the next step's models are
    controls: Tensor  # u
    monitor: Tensor  # the variable whose row of F reports `convexification`
    damping: Tensor  # δ, for each control
    convexification: Tensor  # the sum of what δ adds to negative pivots, at this step and later
    one: Tensor  # the last step reads a zero in its place
    slopes: Tensor  # p, for each agent
    curvatures: Tensor  # the upper triangle of P, for each agent


CARRIED = slice(Models._fields.index("convexification"), None)


def symmetric(triangle: Tensor, n: int) -> Tensor:
    """The n by n matrices whose upper triangles lie along the last dimension."""
    rows, columns = torch.triu_indices(n, n)
    square = torch.zeros(n, n, dtype=torch.int64)
    square[rows, columns] = square[columns, rows] = torch.arange(len(rows))
    return triangle[..., square]


class RiccatiStep:
    """A term's function, from the values at `reads` and the next step's `CARRIED` fields to this
    step's `Models`.

    Attributes:
        reads: `(horizon, width)` positions in z of x, u, y, the barrier's weight σ, the monitor
            and each inequality's multipliers.
        sizes: of the fields of `Models`.
    """

    def __init__(self, tables: Tables, layout: StagedLayout) -> None:
        course = self._course = tables.course
        n = self._n = sum(course.state_sizes)
        m = sum(course.control_sizes)
        count = len(course.agents)
        self.sizes = [m * n, n, m, 1, m, 1, 1, count * n, count * n * (n + 1) // 2]
        self._inequalities = [key for key in layout.duals if not key.is_equality]
        vectors = tables.before(None), tables.controls, tables.states(None)
        duals = (torch.tensor(layout.duals[key][0]).flatten(1) for key in self._inequalities)
        self.reads = [
            *(in_whole(tables, layout, torch.cat(own, -1))[0, :, 0] for own in vectors),
            torch.full((course.horizon, 1), layout.size - 1),
            torch.full((course.horizon, 1), layout.size - 2),
            *(table.expand(course.horizon, -1) for table in duals),
        ]
        sizes = enumerate(course.state_sizes + course.control_sizes)
        self._owners = [k % count for k, size in sizes for _ in range(size)]  # of v's entries

    def __call__(self, values: Tensor, initial_state: Tensor, *params: Tensor) -> Tensor:
        widths = [table.shape[1] for table in self.reads] + self.sizes[CARRIED]
        x, u, y, sigma, monitor, *duals, convexification, has_later, p, P = values.split(widths)
        n = len(x)
        m = len(u)
        p = p.view(-1, n)
        P = symmetric(P.view(len(p), -1), n)
        v = torch.cat([x, u])
        w = torch.cat([y, u])
        f = functools.partial(self._dynamics, params)
        identity = torch.eye(n + m, dtype=x.dtype, device=x.device)
        C = torch.cat([jacobian(f, v), identity[n:]])
        d = pad(f(v) - y, (0, m))
        force, stiffness, is_free = self._bound_barriers(w, sigma, params)
        multipliers = dict(zip(self._inequalities, duals, strict=True))

        models = []
        stationarity = []
        damping = []
        for i in range(len(p)):
            l = functools.partial(self._cost, i, multipliers, sigma, has_later[0] > 0, params)
            is_own = w.new_tensor([owner == i for owner in self._owners])
            A = _hessian(l, w) + pad(P[i], (0, m, 0, m)) + identity * (is_own * stiffness)
            a = gradient(l, w) + pad(p[i], (0, m)) - is_own * force
            H = _times(C.T, _times(A, C)) + _hessian(functools.partial(_weighted, a[:n], f), v)
            g = _times(C.T, a[:, None] + _times(A, d[:, None]))
            own = [k for k in range(n, n + m) if self._owners[k] == i]
            delta, reflected = _damping(H[own][:, own], g[own, 0], w[own], is_free[own])
            damping.append(delta)
            convexification = convexification + reflected
            H = H + _times(identity[:, own] * delta, identity[own])
            models.append(torch.cat([H, g], 1))
            held = pad(identity[own], (0, 1))  # the rows of du = 0
            stationarity.append(models[i][own].where(is_free[own, None], held))

        policy = _policy(torch.cat(stationarity), is_free[n:])
        closed_loop = torch.cat([pad(identity[:n, :n], (0, 1)), policy])
        to_go = torch.stack([_cost_to_go(model, closed_loop) for model in models])
        rows, columns = torch.triu_indices(n, n)
        found = Models(
            gains=policy[:, :n],
            states=y,
            controls=u,
            monitor=monitor,
            damping=torch.cat(damping),
            convexification=convexification,
            one=torch.ones_like(sigma),
            slopes=to_go[..., n],
            curvatures=to_go[:, rows, columns],
        )
        return torch.cat([field.flatten() for field in found])

    def _by_agent(self, v: Tensor) -> tuple[Vectors, Vectors]:
        """The states and the controls in v or w."""
        return self._course.by_agent(v[: self._n]), v[self._n :].split(self._course.control_sizes)

    def _dynamics(self, params: Params, v: Tensor) -> Tensor:
        return self._course.advance_all(*self._by_agent(v), params)

    def _bound_barriers(self, w: Tensor, sigma: Tensor, params: Params) -> Vectors:
        """The barrier -σ log|w - bound| has the force σ / (w - bound), and the stiffness
        σ / (w - bound)². Returns their sums over the inactive bounds, and where none is active.
        """
        course = self._course
        force = torch.zeros_like(w)
        stiffness = torch.zeros_like(w)
        is_free = torch.ones_like(w, dtype=torch.bool)
        fields = [(i, kind) for kind in ("state", "control") for i in range(len(course.agents))]
        for side in range(2):
            is_finite = torch.cat([course.may_be_limited(*x, side) for x in fields]).to(w.device)
            bound = torch.cat([course.limit(*x, side, params).to(w) for x in fields])
            is_finite = is_finite & ~bound.isinf()
            gap = w - bound.where(is_finite, 0.0)
            is_active = is_finite & (_ACTIVE_STIFFNESS * gap * gap <= sigma)
            is_inactive = is_finite & ~is_active
            is_free = is_free & ~is_active
            inverse = (1 / gap.where(is_inactive, 1.0)).where(is_inactive, 0.0)
            force = force + sigma * inverse
            stiffness = stiffness + sigma * inverse * inverse
        return force, stiffness, is_free

    def _cost(
        self, i: int, multipliers: Mapping[ConstraintKey, Tensor], sigma: Tensor, has_later: Tensor,
        params: Params, w: Tensor,
    ) -> Tensor:  # fmt: skip
        """l_i, less the bounds' barriers.

        An inequality h >= 0 with the multiplier λ costs λh (λh / 2σ - 2). Its slope by h is minus
        the multiplier after a Newton step on h = σ / λ, and at a solution it has the two
        derivatives of -σ log h.
        """
        course = self._course
        states, controls = self._by_agent(w)
        present = params[-course.extras].to(w) if course.maskable else w.new_zeros(len(states))

        def of_pair(name: str, pair: tuple[int, int]) -> Tensor:
            first, second = (states[j] for j in pair)
            return course.of_pair(name, first, second, present[list(pair)], params).flat

        def h(key: ConstraintKey) -> Tensor:
            if key.pairs:
                return torch.cat([of_pair(key.name, pair) for pair in key.pairs])
            if key.owner is None:
                return course.shared_rows(states, controls, params).flat
            vectors = [states] if key.is_at_an_end else [states, controls]
            return course.rows(i, key.name, params, *vectors).flat

        running = [course.stage_cost(i, states, controls, params)]
        terminal = [w[:0]]
        if course.agents[i].terminal_cost is not None:
            terminal.append(course.terminal_cost(i, states, params))
        for pairs in course.pairs() if course.pair_cost is not None else ():
            running += [of_pair("pair_cost", pair) for pair in pairs if i in pair]
        for key in (key for key in multipliers if key.owner in (i, None)):
            product = multipliers[key] * h(key)
            barrier = product * (product / (2 * sigma.where(sigma > 0, 1.0)) - 2)
            if key.pairs:  # only the two agents of a pair pay
                paid = [k for k, pair in enumerate(key.pairs) if i in pair]
                barrier = barrier.view(len(key.pairs), -1)[paid]
            (terminal if key.is_at_an_end else running).append(barrier.flatten())
        return torch.cat(running).sum() + torch.cat(terminal).sum().where(~has_later, 0.0)


def _policy(stationarity: Tensor, is_free: Tensor) -> Tensor:
    """[K k], from each agent's rows of [H_i g_i], whose columns multiply (dx, du, 1)."""
    n = stationarity.shape[1] - len(is_free) - 1
    rhs = torch.cat([stationarity[:, :n], stationarity[:, -1:]], 1)
    return -torch.linalg.solve(stationarity[:, n:-1], rhs).where(is_free[:, None], 0.0)


def _cost_to_go(model: Tensor, closed_loop: Tensor) -> Tensor:
    """[P_i p_i], from [H_i g_i] and the matrix [I 0; K k], which takes (dx, 1) to dv."""
    n = closed_loop.shape[1] - 1
    gradient = _times(model[:, :-1], closed_loop) + pad(model[:, -1:], (n, 0))
    return _times(closed_loop[:, :n].T, gradient)


def _damping(H: Tensor, g: Tensor, u: Tensor, is_free: Tensor) -> tuple[Tensor, Tensor]:
    """δ for one agent's block, by a modified Cholesky factorization, and the sum of the r below.

    A negative pivot is reflected, and a further term keeps the step near the control's own size:

        r = max(0, -2 pivot)      s = g² / (1 + u²)      δ = r + 10 s / √((pivot + r)² + s)
    """
    deltas = [g[:0]]
    reflections = [g[:0]]
    for k in range(len(g)):
        pivot = H[0, 0]
        s = g[k].square() / (1 + u[k].square())
        r = (-2 * pivot).where((pivot < 0) & is_free[k], 0.0)
        delta = r + _STEP_DAMPING * s / ((pivot + r).square() + s + 1e-100).sqrt()
        deltas.append(delta.where(is_free[k], 0.0)[None])
        reflections.append(r[None])
        multipliers = (H[1:, :1] / (pivot + delta)).where(is_free[k], 0.0)
        H = H[1:, 1:] - multipliers * H[:1, 1:]
    return torch.cat(deltas), torch.cat(reflections).sum()


def _weighted(weights: Tensor, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return (weights * function(x)).sum()


def _hessian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return jacobian(functools.partial(gradient, function), x)


def _times(a: Tensor, b: Tensor) -> Tensor:
    """The matrix product, entry by entry, so that the compiler drops the zeros."""
    return (a[..., None] * b).sum(1)
