"""What is worked out from F and its Jacobian outside the kernels, for the few hard instances."""

import functools

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..backends._memory import CHUNK_BYTES
from ..backends._structure import Structure
from ..backends.native._compile import run_loop
from ..backends.native._job import select
from ..backends.tensor._evaluators import Evaluator
from ..solver import _lemke
from ..solver._constants import NO_LIMIT
from ..solver._units import natural_units

_FOLLOW = functools.partial(run_loop, _lemke.follow_path)


class Points:
    def __init__(self, structure: Structure, evaluator: Evaluator, device: torch.device) -> None:
        self._structure = structure
        self._evaluator = evaluator
        self._device = device

    def prepare(self, what: str) -> None:
        if what == "vertex":
            _lemke.solve_box(np.eye(1), -np.ones(1), np.zeros(1), np.full(1, np.inf), _FOLLOW)

    def units(self, z: Tensor, inputs: list[Tensor]) -> Tensor:
        """Natural ones, at z."""
        evaluator = self._evaluator
        pattern = self._structure.on(z.device)
        pieces = []
        each = 1 + 100 * self._structure.compiled.entry_count + evaluator.bytes_per_instance
        size = max(1, CHUNK_BYTES // each)
        for start in range(0, len(z), size):
            part, *own = select((z, *inputs), slice(start, start + size))
            entries = evaluator.jacobian(part, own)
            f, _ = evaluator.values(part, own)
            f, part = (pad(x, (0, self._structure.compiled.hidden.size)) for x in (f, part))
            found = natural_units(pattern.rows, pattern.columns, entries, f, part)
            pieces.append(found[..., : z.shape[1]])
        return torch.cat(pieces, 1)

    def vertices(self, count: int, inputs: list[Tensor]) -> Tensor:
        """An affine problem's solutions by complementary pivoting, with NaN where that fails."""
        structure = self._structure
        evaluator = self._evaluator
        n = self._structure.n
        found = np.full((count, n), np.nan)
        zero = torch.from_numpy(np.zeros((1, n))).to(self._device)
        for i in range(count if n <= _lemke.MAX_SIZE else 0):
            own = select(inputs, slice(i, i + 1))
            parts = (
                structure.multiplied_out(evaluator.jacobian(zero, own)),
                evaluator.values(zero, own)[0],
            )
            matrix, offset, lower, upper, _ = (
                x[0].cpu().numpy() for x in (*parts, *evaluator.limits(zero, own))
            )
            with np.errstate(all="ignore"):
                z = _lemke.solve_box(matrix, offset, lower, upper, _FOLLOW)
            found[i] = np.nan if z is None else z
        return torch.from_numpy(found).to(self._device)

    def scattered(self, z: Tensor, seed: int) -> Tensor:
        """Moved at random, in the same way for every instance."""
        generator = torch.Generator().manual_seed(seed)
        noise = torch.randn(2, z.shape[1], generator=generator, dtype=torch.float64).to(z.device)
        moved = z * noise[0].exp() + noise[1].abs() * noise[0].sign() * 3.0 ** (seed % 3 - 1)
        pattern = self._structure.on(z.device)
        return self._unsettled(moved.where(pattern.follower == 0, z))

    def spread(self, z: Tensor, inputs: list[Tensor], seed: int) -> Tensor:
        """With each variable that has two bounds put between them: at the centre for seed 0, and
        then at random points, each followed by its opposite.
        """
        generator = torch.Generator().manual_seed((seed + 1) // 2)
        draws = torch.rand(z.shape[1], generator=generator, dtype=torch.float64).to(z.device)
        lower, upper, _ = self._evaluator.limits(z, inputs)
        moved = torch.lerp(lower, upper, 0.5 + (draws - 0.5) * (seed > 0) * (-1) ** seed)
        is_boxed = (upper - lower < NO_LIMIT) & self._structure.on(z.device).is_boxed
        return self._unsettled(moved.where(is_boxed, z))

    def _unsettled(self, z: Tensor) -> Tensor:
        """The helpers of spectra will follow the new point."""
        return z.index_fill(1, self._structure.on(z.device).spectral_rows, 0.0)
