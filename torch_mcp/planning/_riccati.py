"""The backward pass of a feedback game: each agent's quadratic model of its cost to go.

With v = (x, u), and the next step's model (p_i, P_i) about the next state y:

    Q_i(v) = cost_i(f(v), u) + p_i'(f(v) - y) + ½ |f(v) - y|²_{P_i}      with slope g_i, Hessian H_i
    0 = (g_i + H_i [dx; k + K dx])[u_i]  for each i and every dx
    p_i ← [I; K]' (g_i + H_i [0; k])          P_i ← [I; K]' H_i [I; K]

Damping keeps each agent's own block of H positive, and k short. It vanishes at a minimum.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..compat._transforms import gradients
from ._clauses import Tables
from ._layout import StagedLayout
from ._step import Params, Vectors
from ._terms import in_whole

_RIGID = 1e9  # a barrier so stiff holds its variable
_SHORTENING = 10.0  # the damping's weight, on a long step k


class Models(NamedTuple):
    """What the pass gives at each step."""

    gains: Any
    states: Any  # after the step, about which the next step's models are
    controls: Any
    tally: Any  # the last variable but one
    damping: Any  # of each control
    doubt: Any  # what negative pivots have needed, at this step and later
    one: Any  # by which the step before knows that it is not the last
    slopes: Any  # p, for each agent
    curvatures: Any  # the upper triangle of P, for each agent


def symmetric(packed: Tensor, n: int) -> Tensor:
    rows, columns = torch.triu_indices(n, n)
    square = torch.zeros(n, n, dtype=torch.int64)
    square[rows, columns] = square[columns, rows] = torch.arange(len(rows))
    return packed[..., square]


class Sweep:
    """One step, from the values at `reads` and the last four of the next step's `Models`."""

    def __init__(self, tables: Tables, layout: StagedLayout) -> None:
        course = self._course = tables.course
        n, m, count = sum(course.state_sizes), sum(course.control_sizes), len(course.agents)
        self.sizes = Models(m * n, n, m, 1, m, 1, 1, count * n, count * n * (n + 1) // 2)
        vectors = {"x": tables.before(None), "u": tables.controls, "after": tables.states(None)}
        self.reads: dict[Any, Tensor] = {
            name: in_whole(tables, layout, torch.cat(x, -1))[0, :, 0] for name, x in vectors.items()
        }
        self.reads["weight"] = torch.full((course.horizon, 1), layout.size - 1)
        self.reads["tally"] = self.reads["weight"] - 1
        for key, duals in layout.duals.items():
            if not key[1]:  # of an inequality
                self.reads[key] = torch.tensor(duals[0]).flatten(1).expand(course.horizon, -1)
        sizes = enumerate(course.state_sizes + course.control_sizes)
        self._owners = [k % count for k, size in sizes for _ in range(size)]

    def __call__(self, values: Tensor, initial: Tensor, *params: Any) -> Tensor:
        course, sizes = self._course, [x.shape[1] for x in self.reads.values()]
        *split, doubt, has_later, slopes, packed = values.split([*sizes, *self.sizes[-4:]])
        given = dict(zip(self.reads, split, strict=True))
        x, u, after, weight = (given[name] for name in ("x", "u", "after", "weight"))
        n, m, agents = len(x), len(u), range(len(course.agents))
        slopes, curvatures = slopes.view(-1, n), symmetric(packed.view(len(agents), -1), n)

        def move(v: Tensor) -> Tensor:
            states, controls = course.by_agent(v[:n]), v[n:].split(course.control_sizes)
            return torch.cat([course.advance(i, states, controls, params) for i in agents])

        def work(costate: Tensor, v: Tensor) -> Tensor:
            return (costate * move(v)).sum()

        v, point = torch.cat([x, u]), torch.cat([after, u])
        identity, pad = torch.eye(n + m, dtype=x.dtype, device=x.device), torch.nn.functional.pad
        chain, defect = torch.cat([_jacobian(move, v), identity[n:]]), pad(move(v) - after, (0, m))
        force, stiffness, is_free = self._barriers(point, weight, params)
        models, rows, damping = [], [], []
        for i in agents:
            cost = functools.partial(self._cost, i, given, has_later[0] > 0, params)
            is_own = point.new_tensor([owner == i for owner in self._owners])
            outer = _hessian(cost, point) + pad(curvatures[i], (0, m, 0, m))
            outer = outer + identity * (is_own * stiffness)
            slope = _gradient(cost, point) + pad(slopes[i], (0, m)) - is_own * force
            hessian = _times(chain.T, _times(outer, chain))
            hessian = hessian + _hessian(functools.partial(work, slope[:n]), v)
            slope = _times(chain.T, slope[:, None] + _times(outer, defect[:, None]))
            own = [k for k in range(n, n + m) if self._owners[k] == i]
            added, turned = _damping(hessian[own][:, own], slope[own, 0], point[own], is_free[own])
            damping.append(added)
            doubt = doubt + turned
            hessian = hessian + _times(identity[:, own] * damping[-1], identity[own])
            models.append(torch.cat([hessian, slope], 1))
            rows.append(models[-1][own].where(is_free[own, None], pad(identity[own], (0, 1))))
        coupling = torch.cat(rows)
        given_part = torch.cat([coupling[:, :n], coupling[:, -1:]], 1)
        policy = -torch.linalg.solve(coupling[:, n:-1], given_part).where(is_free[n:, None], 0.0)
        closed = torch.cat([pad(identity[:n, :n], (0, 1)), policy])  # of (dx, 1)
        ahead = [_times(x[:, :-1], closed) + pad(x[:, -1:], (n, 0)) for x in models]
        before, upper = (
            torch.stack([_times(closed[:, :n].T, x) for x in ahead]),
            torch.triu_indices(n, n),
        )
        found = Models(
            policy[:, :n], after, u, given["tally"], torch.cat(damping), doubt,
            torch.ones_like(weight), before[..., n], before[:, upper[0], upper[1]],
        )  # fmt: skip
        return torch.cat([x.flatten() for x in found])

    def _barriers(self, point: Tensor, weight: Tensor, params: Params) -> Vectors:
        """The force and the stiffness of the bounds, and which variables are not on one."""
        course, agents = self._course, range(len(self._course.agents))
        force, stiffness = torch.zeros_like(point), torch.zeros_like(point)
        is_free = torch.ones_like(point, dtype=torch.bool)
        for side in range(2):
            fields = [(i, kind, side) for kind in ("state", "control") for i in agents]
            is_finite = torch.cat([course.may_be_limited(*x) for x in fields]).to(point.device)
            bound = torch.cat([course.limit(*x, params).to(point) for x in fields])
            is_finite = is_finite & ~bound.isinf()
            gap = point - bound.where(is_finite, 0.0)
            is_on = is_finite & (_RIGID * gap * gap <= weight)
            is_apart, is_free = is_finite & ~is_on, is_free & ~is_on
            inverse = (1 / gap.where(is_apart, 1.0)).where(is_apart, 0.0)
            force, stiffness = force + weight * inverse, stiffness + weight * inverse * inverse
        return force, stiffness, is_free

    def _cost(
        self, i: int, given: dict[Any, Tensor], has_later: Tensor, params: Params, point: Tensor
    ) -> Tensor:
        """Agent i's at the next state and the controls, with its inequalities' barriers."""
        course, n, weight = self._course, len(given["x"]), given["weight"]
        states, controls = course.by_agent(point[:n]), point[n:].split(course.control_sizes)
        present = (
            params[-course.extras].to(point) if course.maskable else point.new_zeros(len(states))
        )

        def of_pair(name: str, pair: tuple[int, int], states: Vectors) -> Tensor:
            a, b = (states[j] for j in pair)
            return course.of_pair(name, a, b, present[list(pair)], params).flat

        def rows(name: str, pairs: Any, states: Vectors, controls: Vectors) -> Tensor:
            if name == "pair_constraints":
                return torch.cat([of_pair(name, pair, states) for pair in pairs])
            if name == "shared_constraints":
                return course.shared_rows(states, controls, params).flat
            return course.rows(
                i, name, params, *(states, controls)[: 2 - ("terminal" in name)]
            ).flat

        costs, final = [course.stage_cost(i, states, controls, params)], [point[:0]]
        if course.agents[i].terminal_cost is not None:
            final.append(course.terminal_cost(i, states, params))
        for pairs in course.pairs() if course.pair_cost is not None else ():
            costs += [of_pair("pair_cost", pair, states) for pair in pairs if i in pair]
        for key, duals in given.items():
            if isinstance(key, tuple) and key[0] in (i, None):
                # Its slope gives the multipliers after Newton's step on h = σ / λ.
                product = duals * rows(key[2], key[3], states, controls)
                barrier = product * (product / (2 * weight.where(weight > 0, 1.0)) - 2)
                if key[3]:  # only the two agents of a pair pay
                    barrier = barrier.view(len(key[3]), -1)[
                        [k for k, x in enumerate(key[3]) if i in x]
                    ]
                (final if "terminal" in key[2] else costs).append(barrier.flatten())
        return torch.cat(costs).sum() + torch.cat(final).sum().where(~has_later, 0.0)


def _damping(block: Tensor, slope: Tensor, u: Tensor, is_free: Tensor) -> tuple[Tensor, Tensor]:
    """What to add to the diagonal, and how much of that turns the negative pivots round."""
    added, turns = [slope[:0]], [slope[:0]]
    for k in range(len(slope)):
        pivot, pull = block[0, 0], slope[k].square() / (1 + u[k].square())
        turn = (-2 * pivot).where((pivot < 0) & is_free[k], 0.0)
        extra = turn + _SHORTENING * pull / ((pivot + turn).square() + pull + 1e-100).sqrt()
        added.append(extra.where(is_free[k], 0.0)[None])
        turns.append(turn[None])
        ratio = (block[1:, :1] / (pivot + extra)).where(is_free[k], 0.0)
        block = block[1:, 1:] - ratio * block[:1, 1:]
    return torch.cat(added), torch.cat(turns).sum()


def _gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return gradients(lambda x: (function(x),), x)[0]


def _jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    seeds = torch.eye(len(function(x)), dtype=x.dtype, device=x.device)
    return torch.func.vmap(lambda y: _gradient(lambda x: (function(x) * y).sum(), x))(seeds)


def _hessian(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return _jacobian(functools.partial(_gradient, function), x)


def _times(a: Tensor, b: Tensor) -> Tensor:
    """Entry by entry, so that the compiler drops the zeros."""
    return (a[..., None] * b).sum(1)
