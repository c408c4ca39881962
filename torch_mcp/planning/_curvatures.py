"""Each player's least curvature along the moves that its active constraints leave open.

With H the Hessian of the player's Lagrangian in its own variables, and N the normals of its
equalities and of its active inequalities and bounds, that is

    min d'Hd  over |d| = 1 and Nd = 0

Both are blocks of F's Jacobian. Where there are dynamics, an orthonormal basis Z of the moves that
keep them comes first, and leaves the smaller Z'HZ and NZ. If B projects on the span of the normals,
the result is the least eigenvalue of (I - B) H (I - B) + c B, for a c above all of H's.
"""

import numpy as np
import torch
from torch import Tensor

from ..backends._memory import CHUNK_BYTES, refuse_above_limit
from ..backends._structure import Pattern, Structure
from ..backends.native._job import select
from ..backends.tensor._system import solve_each, without_spectra
from ..compiler.ir._kernels import Indices
from ..problems._base import Layout
from ..runtime._backends import Backends

_CACHED_BYTES = 2**23
_MOST_GROWTH = 1e5  # of the states by the controls, past which eliminating them loses the digits


def least_curvatures(backends: Backends, z: Tensor, inputs: list[Tensor], tol: float) -> Tensor:
    """`(instances, players)`. A leader is the only player."""
    structure, layout = backends.structure, backends.compiled.layout
    owners, count = layout.players(), layout.primal_count
    is_whole = bool(structure.corner_count or backends.compiled.hidden.size)
    n = structure.n if is_whole else int(np.bincount(owners[owners >= 0]).max())
    refuse_above_limit(32.0 * n * n, "check_local_nash", n, "Use a shorter horizon.", z.device)
    step = max(1, (_CACHED_BYTES if z.is_cpu else CHUNK_BYTES) // (8 * n * n))
    players = [
        _Player(structure, np.flatnonzero(owners[:count] == i), owners)
        for i in range(owners.max() + 1)
    ]
    pieces, evaluator = [z.new_empty(0, len(players))], backends.evaluator(z.device)
    for first in range(0, len(z), step):
        part, *own = (x.contiguous() for x in select((z, *inputs), slice(first, first + step)))
        f = evaluator.values(part, own)[0]
        lower, upper, _ = evaluator.limits(part, own)
        entries = evaluator.jacobian(part, own).nan_to_num(0, 0, 0)
        # At an interior point, a multiplier and its slack are both positive: the larger one counts.
        is_capped = -f > (upper - part).clamp(min=tol)  # as a violated elastic constraint is
        held = (f > (part - lower).clamp(min=tol)) | is_capped | (lower == upper)
        binding = ((lower == -torch.inf) | (part > f.clamp(min=tol))) & ~is_capped
        whole = structure.multiplied_out(entries) if is_whole else None
        pieces.append(
            torch.stack([x.least(entries, whole, held, binding, tol) for x in players], 1)
        )
    return torch.cat(pieces)


class _Player:
    """Its constraints' normals are the multipliers' columns in its own rows."""

    def __init__(self, structure: Structure, own: Indices, owners: Indices) -> None:
        self._structure = structure
        layout = structure.compiled.layout
        duals = np.flatnonzero((owners == owners[own[0]]) | (owners < 0))
        duals = duals[duals >= (layout.primal_count or 0)]
        is_own = np.isin(structure.rows, own)
        if not structure.compiled.hidden.size:
            duals = duals[np.isin(duals, structure.columns[is_own])]
        motion = np.flatnonzero(np.isin(duals, _positions(layout, "_costates")))
        states = np.isin(own, _positions(layout, "states", "_states"))
        self._motion = motion if len(motion) == states.sum() else motion[:0]
        self._states = torch.from_numpy(states & bool(len(self._motion)))
        self._own, self._duals = own, duals
        places = np.full(structure.extended.n, -1)
        places[np.r_[own, duals]] = np.arange(len(own) + len(duals))
        self._chosen = np.flatnonzero(is_own & (places[structure.columns] >= 0))
        self._targets = (
            places[structure.columns[self._chosen]],
            places[structure.rows[self._chosen]],
        )

    def least(
        self, entries: Tensor, whole: Tensor | None, held: Tensor, binding: Tensor, tol: float
    ) -> Tensor:
        own, size, structure = self._own, len(self._own), self._structure
        if whole is None:
            block = entries.new_zeros(len(entries), size + len(self._duals), size)
            block[:, self._targets[0], self._targets[1]] = entries[:, self._chosen]
        else:
            block = whole[:, own][..., np.r_[own, self._duals]].mT
        hessian, columns = block[:, :size], block[:, size:]
        if structure.compiled.lags:  # each step is a game of its own, given the one before
            hessian = hessian.where(hessian.mT != 0, 0.0)
        basis = self._open_moves(columns)
        binds = binding[:, self._duals]
        if basis.shape[2] < size:
            binds[:, self._motion] = False
        normals = _active(columns, binds)
        ceiling = entries.new_tensor(torch.inf)
        if whole is not None and structure.corner_count:
            mine = slice(own[0], own[-1] + 1)
            hessian, edges, ceiling = _corners(structure.on(held.device), whole, held, mine, tol)
            normals = torch.cat([normals, edges], 1)
        normals = torch.nn.functional.normalize(normals, dim=-1) @ basis
        normals = torch.cat([normals, _active(basis, held[:, own])], 1)
        return _least_curvature(basis.mT @ hessian @ basis, normals).minimum(ceiling)

    def _open_moves(self, columns: Tensor) -> Tensor:
        """An orthonormal basis of those that keep the dynamics, or failing that of all."""
        count, _, size = columns.shape
        basis = torch.eye(size).to(columns).expand(count, size, size)
        motion, states = columns[:, self._motion], self._states
        moved = torch.linalg.solve_ex(motion[..., states], -motion[..., ~states])[0]
        if not moved.numel() or not moved.abs().max() < _MOST_GROWTH:
            return basis
        basis = basis[..., ~states]
        basis[:, states] = moved
        return torch.linalg.qr(basis)[0]


def _positions(layout: Layout, *names: str) -> Indices:
    found = (part.positions() for part in layout.parts if part.name in names)
    return np.concatenate([np.arange(0), *found], axis=None)


def _active(rows: Tensor, is_active: Tensor) -> Tensor:
    """Those rows, padded with zeros to the most that an instance has."""
    flags, chosen = is_active.to(rows).topk(int(is_active.sum(1).max()), 1)
    return rows.take_along_dim(chosen[..., None], 1) * flags[..., None]


def _corners(
    pattern: Pattern, jacobian: Tensor, held: Tensor, mine: slice, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """A player's Hessian with that of the norms, the normals of the convex corners that z is on,
    and the most curvature that the concave ones allow.
    """
    slopes, centres = pattern.slope_rows, pattern.centre[pattern.slope_rows]
    is_on = torch.where(centres == slopes, ~held[:, slopes], held[:, centres])
    rows, columns = -jacobian[:, slopes, mine], jacobian[:, mine, slopes].mT
    weights = is_on * (rows * columns).sum(2) / (rows.square().sum(2) + 1e-300)
    units = torch.nn.functional.normalize(rows, dim=2)
    net = torch.linalg.eigvalsh(units.mT @ (weights[..., None] * units))[:, 0]
    ceiling = torch.where((weights < -tol).any(1), 0.0, torch.inf).where(net >= -tol, -torch.inf)

    norms = torch.cat([slopes[centres != slopes], pattern.length_rows])
    is_round = ~held[:, pattern.centre[norms]]
    block = jacobian[:, norms[:, None], norms] * is_round[..., None] + torch.diag_embed(~is_round)
    turns = solve_each(block, jacobian[:, norms, mine] * is_round[..., None])
    hessian = jacobian[:, mine, mine] - jacobian[:, mine, norms] @ turns
    if len(spectral := pattern.spectral_rows):
        order = torch.cat([spectral, torch.arange(mine.start, mine.stop).to(spectral)])
        whole = jacobian[:, order[:, None], order]
        hessian = hessian + without_spectra(whole, len(spectral)) - jacobian[:, mine, mine]
    return hessian, units * (weights > tol)[..., None], ceiling.to(jacobian)


def _least_curvature(hessian: Tensor, normals: Tensor) -> Tensor:
    """The smallest eigenvalue of `hessian` on the null space of `normals`."""
    _, singular_values, directions = torch.linalg.svd(normals, full_matrices=False)
    is_blocked = singular_values > 1e-9
    blocked = (directions * is_blocked[..., None]).mT @ directions
    free = torch.eye(hessian.shape[1]).to(hessian) - blocked
    above_all = 1 + hessian.abs().sum(-1, keepdim=True).amax(-2, keepdim=True)
    least = torch.linalg.eigvalsh(free @ hessian @ free + above_all * blocked)[:, 0]
    return least.where(is_blocked.sum(1) < hessian.shape[1], torch.inf)
