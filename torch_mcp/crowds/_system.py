"""A crowd's Newton equations, by GMRES with each agent's own block as the preconditioner.

An agent's dynamics and controls are eliminated, which leaves G: how its states y yield to a force.

    y + G (C y - N'μ) = y₀          N y + d μ = r

C couples different agents' states, and N has the normals of the shared constraints. Loose ones,
with a large d, are eliminated too. For the stiff ones the preconditioner factorizes d + N G N'.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
import scipy
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ..backends.tensor._system import MAX_BATCHED_ON_CPU, System
from ..derivatives._krylov import gmres
from ..solver._constants import PIN
from ._crowd import Crowd
from ._graph import ranks

MOST_STEPS = 80  # of GMRES. Newton's next step, or refinement, does the rest
_ROUGH, _FINE = (0.03, 12), (1e-6, MOST_STEPS)  # its tol and its steps, if it is local and if not
FEW = 6  # agents
_STIFF = 0.03  # d, beside a constraint's own entry of N G N'
_RIGID = 1e9  # a larger diagonal tells no more of the curvature, and would round it away


class CrowdSystem(System):
    """If it `is_local`, it damps each step where that is needed, by three amounts that vanish at a
    solution. A variable gets twice the change of its row of the Hessian in the last step. A block
    that curves down is shifted until it curves up. A constraint gives in proportion to how far it
    is from holding.

    Attributes:
        is_curved: for each agent, whether its block curved down in the last factorization.
    """

    def __init__(self, crowd: Crowd, is_local: bool = False) -> None:
        self.crowd, self._is_local = crowd, is_local
        self.is_curved = torch.zeros(crowd.count, dtype=torch.bool)
        self._last: list[Tensor] = []  # the Hessians and the dynamics' slopes

    def select(self, members: Tensor) -> None:
        self.crowd, self._last = self.crowd.select(members), [x[members] for x in self._last]

    def is_bent(self, diagonal: Tensor, mask: Tensor) -> Tensor:
        """Some agent's block curves down or, in a group of `FEW`, all of them together do."""
        graph, (count, _, size) = self.crowd.graph, self._reduced.shape
        is_bent = graph.gather(self.is_curved.to(diagonal), "amax") > 0
        is_few = mask & ~is_bent & (graph.gather(torch.ones(count), "sum") <= FEW)
        if not len(agents := is_few.nonzero()[:, 0]):
            return is_bent
        weights = scipy.sparse.diags_array((1 / self._give).clamp(0, _RIGID).flatten().numpy())
        moves = _blocks(self._moves[:, : self.crowd.states])
        forces = self._slopes.coupling + self._near.T @ weights @ self._near
        whole = (_blocks(self._reduced) + moves.T @ forces @ moves).tocoo()
        groups = graph.groups[agents].unique(return_inverse=True)[1]
        places = torch.full((count,), -1).index_copy(0, agents, FEW * groups + ranks(groups))
        i, j = (torch.from_numpy(x).long() for x in (whole.row, whole.col))
        i, j = (places[x // size] * size + x % size for x in (i, j))
        dense = torch.eye(FEW * size, dtype=diagonal.dtype).repeat(int(groups.max()) + 1, 1)
        dense[i[i >= 0], j[i >= 0] % (FEW * size)] = torch.from_numpy(whole.data)[i >= 0]
        dense = dense.view(-1, FEW * size, FEW * size)
        return is_bent.index_copy(
            0, agents, torch.linalg.cholesky_ex(dense + dense.mT).info[groups] > 0
        )

    def load(self, values: Tensor) -> None:
        """`values` is z."""
        crowd, last = self.crowd, self._last
        self._slopes = hessians, motions, _, normals, _, _ = crowd.slopes(values)
        self._change = 2 * (hessians - last[0]).abs_().sum(2) if last and self._is_local else 0.0
        ends = torch.broadcast_tensors(crowd.duals[..., None], crowd.meetings[1][:, None])
        self._entries = normals.flatten(), *(x.flatten() for x in ends)
        if not (last and torch.equal(motions, last[1])):
            undone = _inverse(motions[..., : crowd.states])
            moved = -undone @ motions[..., crowd.states :]
            identity = torch.eye(moved.shape[2], dtype=moved.dtype).expand(crowd.count, -1, -1)
            last = [hessians, motions, undone, torch.cat([moved, identity], 1)]
        # Each of the moves keeps the dynamics, and changes one control.
        self._last, (self._undone, self._moves) = [hessians, *last[1:]], last[2:]

    def follow(self, z: Tensor, cut: Tensor) -> Tensor:
        """z with the states that go with a change of the controls by `cut`."""
        states, crowd = self.crowd.states, self.crowd
        moved = _times(self._moves[:, :states], cut[:, states : crowd.primals])
        return z + pad(moved, (0, crowd.width - states))

    def balance(self, z: Tensor, f: Tensor) -> Tensor:
        """z with the costates that balance the forces on the states."""
        moved, crowd = _times(self._undone.mT, f[:, : self.crowd.states]), self.crowd
        return z + pad(moved, (crowd.primals, crowd.width - crowd.own))

    def _normals(self, rows: Tensor | None = None) -> scipy.sparse.coo_array:
        """N, or only the rows in a mask."""
        crowd, entries = self.crowd, self._entries
        values, *indices = entries if rows is None else (x[rows[entries[1]]] for x in entries)
        shape = crowd.count * (crowd.width - crowd.own), crowd.count * crowd.states
        return scipy.sparse.coo_array((values.numpy(), [x.numpy() for x in indices]), shape)

    def multiply(self, vector: Tensor, transposed: bool, absolute: bool) -> Tensor:
        if vector.ndim > 2:
            return torch.stack([self.multiply(x, transposed, absolute) for x in vector])
        (hessians, motions, coupling, *_), normals, crowd = (
            self._slopes,
            self._normals(),
            self.crowd,
        )
        hessians, coupling = (hessians.mT, coupling.T) if transposed else (hessians, coupling)
        back, forth = (1.0, -1.0) if transposed else (-1.0, 1.0)
        if absolute:
            hessians, motions, vector, back, forth = (
                hessians.abs(),
                motions.abs(),
                vector.abs(),
                1,
                1,
            )
            coupling, normals = (_with(x, np.abs(x.data)) for x in (coupling, normals))
        (plans, costates, duals), y = self._split(vector), vector[:, : crowd.states]
        forces = _times(hessians, plans) + back * _times(motions.mT, costates)
        forces[:, : crowd.states] += _sparse(coupling, y) + back * _sparse(normals.T, duals)
        return torch.cat([forces, forth * _times(motions, plans), forth * _sparse(normals, y)], 1)

    def factorize(self, diagonal: Tensor, mask: Tensor) -> None:
        """Every agent's, whatever the mask."""
        crowd, moves = self.crowd, self._moves
        own, _, self._give = self._split(diagonal.nan_to_num(1.0))
        of_states, of_controls = (own + self._change).tensor_split([crowd.states], 1)
        self._added = pad(of_states, (0, moves.shape[2]))
        reduced = moves.mT @ (self._added[..., None] * moves).baddbmm_(self._slopes.hessians, moves)
        self._reduced = reduced + torch.diag_embed(of_controls.clamp(max=_RIGID))
        yielding = self._soften()
        shift = self._shift(self._reduced)
        reduced.diagonal(dim1=1, dim2=2).add_(of_controls + self._is_local * shift[:, None])
        self._inverse = _inverse(reduced)
        self._yields = moves[:, : crowd.states] @ self._inverse @ moves[:, : crowd.states].mT
        self._prepare_constraints(yielding)

    def solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        signs = torch.ones(rhs.shape[-1], dtype=rhs.dtype)
        signs[self.crowd.primals :] = -1.0 if transposed else 1.0
        return torch.stack(
            [signs * self._solve((signs * x).nan_to_num(0, 0, 0), transposed) for x in rhs]
        )

    def _split(self, rows: Tensor) -> tuple[Tensor, ...]:
        return tuple(
            x.contiguous() for x in rows.tensor_split([self.crowd.primals, self.crowd.own], 1)
        )

    def _shift(self, reduced: Tensor) -> Tensor:
        """Twice the most negative curvature, with the barriers of the shared constraints."""
        crowd, size = self.crowd, self.crowd.size
        weights = (1 / self._give.flatten()[crowd.duals]).clamp(0, _RIGID)
        if len(places := (weights > 1 / _RIGID).any(1).nonzero()[:, 0]):
            normals = self._slopes.normals[places].unflatten(2, (2, size)).transpose(1, 2)
            blocks = reduced.new_zeros(crowd.count * crowd.horizon, size, size)
            each = _outer(weights[places, None, :, None] * normals, normals).flatten(0, 1)
            blocks.index_add_(0, crowd.meetings[1][places, ::size].flatten() // size, each)
            moved = self._moves[:, : crowd.states]
            pushed = blocks @ moved.reshape(len(blocks), size, -1)
            reduced = reduced + moved.mT @ pushed.view_as(moved)
        reduced = (reduced + reduced.mT).nan_to_num_(0, 0, 0) / 2
        self.is_curved, least = torch.linalg.cholesky_ex(reduced).info > 0, 0 * reduced[:, 0, 0]
        least[self.is_curved] = torch.linalg.eigvalsh(reduced[self.is_curved])[:, 0]
        return -2 * least.clamp(max=0)

    def _soften(self) -> Tensor:
        """Add the constraints' give. Returns an estimate of the diagonal of N G N'."""
        crowd, slopes = self.crowd, self._slopes
        if crowd.rows is None:
            return slopes.margins
        pivots = self._reduced.abs().sum(2) + 1e-100
        yields = _times(self._moves[:, : crowd.states].square(), 1 / pivots).flatten()
        own = (slopes.normals.square() * yields[crowd.meetings[1]][:, None]).sum(2)
        if self._is_local:
            # Where two agents coincide a normal may vanish, so the pair's other steps have a say.
            most = own.unflatten(0, (-1, crowd.horizon)).amax(1).repeat_interleave(crowd.horizon, 0)
            reach, off = own + 0.03 * most, slopes.margins.abs()
            self._give.view(-1)[crowd.duals] += (
                reach * off / (off * (slopes.margins < 0) + slopes.duals * reach + 1e-300)
            ).clamp(max=_RIGID**2)
        return own

    def _prepare_constraints(self, own: Tensor) -> None:
        crowd, slopes, give = self.crowd, self._slopes, self._give.view(-1)
        is_stiff = give[crowd.duals] < _STIFF * own
        self._stiff, self._lengths = crowd.duals[is_stiff], slopes.normals[is_stiff].norm(dim=1)
        self._softness = (1 / self._give.clamp(min=1e-100)).index_put_(
            torch.unravel_index(self._stiff, self._give.shape), give.new_zeros(())
        )
        self._near, self._schur = self._normals(give < PIN), None
        if len(self._stiff):
            self._held = held = self._near.tocsr()[self._stiff.numpy()]
            yields = _blocks(self._yields)
            least = scipy.sparse.diags_array((give[self._stiff] + 1e-12 * own[is_stiff]).numpy())
            with contextlib.suppress(RuntimeError):  # it is singular, and GMRES must do without
                self._schur = scipy.sparse.linalg.splu(
                    (held @ yields @ held.T + least).tocsc(), "MMD_AT_PLUS_A", 1e-3
                )

    def _solve(self, rhs: Tensor, transposed: bool) -> Tensor:
        """Unless it is for the multipliers' signs, the transpose has the same form."""
        crowd, (forces, defects, margins) = self.crowd, self._split(rhs)
        parts = self._slopes.hessians, self._inverse, self._yields
        hessians, inverse, yields = (x.mT if transposed else x for x in parts)
        states, stiff, normals = crowd.states, self._stiff, self._near
        coupling = self._slopes.coupling.T if transposed else self._slopes.coupling
        start, back = pad(_times(self._undone, defects), (0, crowd.primals - states)), normals.T

        def bend(plans: Tensor) -> Tensor:
            return _times(hessians, plans) + self._added * plans

        def respond(forces: Tensor) -> Tensor:
            left = _times(self._moves.mT, forces - bend(start))
            return start + _times(self._moves, _times(inverse, left))

        def loose(y: Tensor, margins: Tensor | float) -> Tensor:
            return self._softness * (margins - _sparse(normals, y))

        def push(y: Tensor, duals: Tensor, margins: Tensor | float) -> Tensor:
            """The force of the other agents and of the constraints."""
            force = -_sparse(coupling, y)
            return force if crowd.rows is None else force + _sparse(back, duals + loose(y, margins))

        def multiply(x: Tensor) -> Tensor:
            y, duals = x[:, :states], x[:, states:] if len(stiff) else 0.0 * margins
            moved = y - _times(yields, push(y, duals, 0.0))
            return self._joined(moved, lambda: _sparse(normals, y) + self._give * duals)

        def precondition(x: Tensor) -> Tensor:
            if self._schur is None:
                return x
            y, duals = x[:, :states], torch.zeros_like(margins)
            left = x[:, states:].flatten()[stiff] * self._lengths - _sparse(self._held, y, 1)[0]
            found = torch.from_numpy(self._schur.solve(left.numpy(), "T" if transposed else "N"))
            duals.view(-1)[stiff] = found
            return torch.cat([y + _times(yields, _sparse(self._held.T, found, len(y))), duals], 1)

        known = pad(_sparse(back, self._softness * margins), (0, crowd.primals - states))
        wanted = self._joined(respond(forces + known)[:, :states], lambda: margins)
        tol, most = _ROUGH if self._is_local else _FINE
        x = gmres(multiply, precondition, wanted, tol, most, crowd.graph.groups)[0]
        y, duals = x[:, :states], x[:, states:] if len(stiff) else 0.0 * margins
        forces = forces + pad(push(y, duals, margins), (0, crowd.primals - states))
        plans = respond(forces)
        costates = _times(self._undone.mT, (bend(plans) - forces)[:, :states])
        return torch.cat([plans, costates, duals + loose(y, margins)], 1)

    def _joined(self, y: Tensor, rows: Callable[[], Tensor]) -> Tensor:
        """With the stiff constraints' rows, in the states' units."""
        if not len(self._stiff):
            return y
        kept = torch.zeros_like(self._give)
        kept.view(-1)[self._stiff] = rows().flatten()[self._stiff] / self._lengths
        return torch.cat([y, kept], 1)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors[:, None] @ matrices.mT)[:, 0]


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return (left[..., None] * right[..., None, :]).sum(-3)


def _sparse(matrix: scipy.sparse.sparray, vectors: Tensor, rows: int = 0) -> Tensor:
    """The product with them all end to end, in so many rows, or as many as they have."""
    found, rows = (
        torch.from_numpy(np.atleast_1d(matrix @ vectors.flatten().numpy())),
        rows or len(vectors),
    )
    return found.view(rows, len(found) // rows)


def _blocks(matrices: Tensor) -> scipy.sparse.csr_array:
    """On a diagonal."""
    starts = np.arange(len(matrices) + 1)
    return scipy.sparse.bsr_array((matrices.contiguous().numpy(), starts[:-1], starts)).tocsr()


def _with(matrix: scipy.sparse.coo_array, values: NDArray[np.float64]) -> scipy.sparse.coo_array:
    return scipy.sparse.coo_array((values, (matrix.row, matrix.col)), matrix.shape)


def _inverse(matrices: Tensor) -> Tensor:
    """With zeros where one is singular."""
    step = len(matrices) if matrices.shape[1] <= MAX_BATCHED_ON_CPU else 1
    return torch.cat([torch.linalg.inv_ex(x).inverse for x in matrices.split(step)]).nan_to_num(
        0, 0, 0
    )
