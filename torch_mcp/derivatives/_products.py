"""The gradient of `-weights @ F(z)` by the inputs, from a tape or from a sum of parameter blocks.

An input that all instances share gets the sum. The weights of an unsolved instance are zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from ..backends._memory import CHUNK_BYTES
from ..backends.linalg._outer import Outer, outer_sums
from ..backends.native._job import as_rows, select
from ..backends.tensor._evaluators import Runner
from ..compiler._problem import CompiledProblem
from ..compiler.ir._kernels import Matrix, Table
from ..compiler.tapes._pullback import LAG, Pullback
from ..problems._base import Block
from ..runtime._backends import Backends

# From z, the weights and the inputs, in any shapes, and unless all are, who is solved.
Product = Callable[[Tensor, Tensor, Sequence[Tensor], Tensor | None], list[Tensor | None]]
_SIDES = "left", "right"
_GRADIENT_BYTES = 128 << 20  # per-instance parts of gradients, before they are summed


@runtime_checkable
class Composite(Protocol):
    """A model that is put together from others, and so has no tape of its own."""

    def product(self, wanted: tuple[bool, ...]) -> Product | None: ...


def compiled_product(
    backends: Backends, wanted: tuple[bool, ...], device: torch.device
) -> Product | None:
    def make() -> Product | None:
        problem = backends.compiled
        if isinstance(backends.model, Composite):
            return backends.model.product(wanted)
        if problem.given_bounds and any(wanted[-2:]):
            return None
        if problem.blocks:
            return _Blocks(problem, wanted, device)
        return taped_product(backends, wanted, device) if problem.constant_bounds else None

    return backends.once((wanted, device), make)


def taped_product(
    backends: Backends, wanted: tuple[bool, ...], device: torch.device
) -> "Taped | None":
    """Its weights are those of a `Pullback`."""

    def make() -> Taped | None:
        pullback = backends.model.pullback(wanted) if backends.compiled.has_tape else None
        runner = pullback and backends.runner(pullback.tape, device)
        return Taped(pullback, runner, wanted) if pullback and runner else None

    return backends.once((Taped, wanted, device), make)


class Taped:
    def __init__(self, pullback: Pullback, runner: Runner, wanted: tuple[bool, ...]) -> None:
        outputs, self._kernels, self._runner = pullback.tape.outputs, pullback.kernels, runner
        self._chosen = {i: f"gradient{i}" for i, is_wanted in enumerate(wanted) if is_wanted}
        unwanted = {f"gradient{i}" for i, is_wanted in enumerate(wanted) if not is_wanted}
        self._names = [name for name in outputs if name not in unwanted | {LAG}]
        self._positions = {name: k for k, name in enumerate(self._names)}
        each = 8 * sum(len(outputs[name]) for name in self._names) + runner.bytes_per_instance
        runner.prepare(self._names)
        self._sizes = pullback.tape.input_sizes
        self._step = max(1, _GRADIENT_BYTES // (each + 1))

    def __call__(
        self, z: Tensor, weights: Tensor, inputs: Sequence[Tensor], solved: Tensor | None
    ) -> list[Tensor | None]:
        if z.numel() > self._step * self._sizes[0]:
            z, weights, *inputs = map(as_rows, (z, weights, *inputs), self._sizes)
            chunks = [
                self(z[k], weights[k], select(inputs, k), solved if solved is None else solved[k])
                for k in (
                    slice(start, start + self._step) for start in range(0, len(z), self._step)
                )
            ]
            return [_join(parts, len(x)) for x, *parts in zip(inputs, *chunks, strict=True)]
        results = self._runner([z, weights, *inputs], self._names, 3)
        if solved is not None:
            results = [result.masked_fill_(~solved[:, None], 0.0) for result in results]
        gradients: list[Tensor | None] = [None] * len(inputs)
        for i in self._chosen:
            gradients[i] = self._gradient(i, inputs[i], results)
        return gradients

    def lag(self, z: Tensor, weights: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        """See `Pullback`. Only F's rows have weights."""
        weights = torch.nn.functional.pad(weights, (0, self._sizes[1] - self._sizes[0]))
        return self._runner([z, weights, *inputs], [LAG], 3)[0]

    def _gradient(self, i: int, x: Tensor, results: list[Tensor]) -> Tensor:
        if (position := self._positions.get(self._chosen[i])) is None:
            gradient = torch.zeros_like(as_rows(x, self._sizes[2 + i]))
        elif (gradient := results[position]).numel() > x.numel():
            gradient = gradient.sum(0, keepdim=True)
        for j, kernel in enumerate(self._kernels):
            if kernel.store == i:
                sides = (results[self._positions[f"{side}{j}"]] for side in _SIDES)
                left, right = (side.reshape(len(gradient), -1) for side in sides)
                _add_slopes(gradient, kernel, left, right)
        return gradient


def _add_slopes(gradient: Tensor, kernel: Matrix | Table, left: Tensor, right: Tensor) -> None:
    """See `Pullback`. Each has a row for every instance, or one for all."""
    if isinstance(kernel, Table):
        places = right.nan_to_num().clamp(0, kernel.length - 1).long()
        if gradient.is_cpu:
            gradient.scatter_add_(1, kernel.offset + places, left)
        else:  # where that would add in whatever order the threads come
            rows = torch.arange(len(gradient), device=gradient.device)[:, None]
            gradient.index_put_((rows, kernel.offset + places), left, accumulate=True)
        return
    products = left.unflatten(1, (-1, kernel.rows)).mT @ right.unflatten(1, (-1, kernel.columns))
    positions = kernel.positions(functools.partial(torch.arange, device=gradient.device))
    gradient.scatter_add_(1, positions.view(1, -1).expand(len(gradient), -1), products.flatten(1))


def _join(pieces: list[Tensor], batch: int) -> Tensor | None:
    if pieces[0] is None:
        return None
    return torch.cat(pieces).sum(0, keepdim=True) if batch == 1 else torch.cat(pieces)


class _Blocks:
    def __init__(
        self, problem: CompiledProblem, wanted: tuple[bool, ...], device: torch.device
    ) -> None:
        self._problem, self._wanted = problem, wanted
        self._patterns = {
            name: torch.as_tensor(x, device=device) for name, x in problem.patterns.items()
        }

    def __call__(
        self, z: Tensor, weights: Tensor, inputs: Sequence[Tensor], solved: Tensor | None
    ) -> list[Tensor | None]:
        problem = self._problem
        z, weights = as_rows(z, problem.size), as_rows(weights, problem.size)
        z = z if solved is None else z.where(solved[:, None], 0.0)
        counts = (
            1 if x.numel() == size else z.shape[0]
            for x, size in zip(inputs, problem.sizes, strict=True)
        )
        triples = zip(problem.shapes, counts, self._wanted, strict=True)
        return [self._gradient(a, b, z, weights) if wanted else None for a, b, wanted in triples]

    def _gradient(self, name: str, count: int, z: Tensor, weights: Tensor) -> Tensor:
        own = [b for b in self._problem.blocks if b.parameter == name]
        shape = self._problem.shapes[name]
        if len(shape) == 1:
            rows = weights.narrow(1, own[0].row, shape[0])
            return (rows if count > 1 else rows.sum(0, keepdim=True)) * -own[0].factor
        terms = [_outer(block, z, weights) for block in own]
        if name in self._patterns:
            return _at_entries([term.sides(*shape) for term in terms], self._patterns[name], count)
        if count > 1 or len(z) == 1:
            return outer_sums(terms, *shape)
        lefts, rights = zip(*(term.sides(*shape) for term in terms), strict=True)
        return (torch.cat(lefts).T @ torch.cat(rights)).view(1, -1)


def _outer(block: Block, z: Tensor, weights: Tensor) -> Outer:
    assert block.column is not None
    if block.transposed:
        return Outer(-block.factor, z, block.column, weights, block.row)
    return Outer(-block.factor, weights, block.row, z, block.column)


def _at_entries(sides: list[tuple[Tensor, Tensor]], pattern: Tensor, count: int) -> Tensor:
    """The sum of outer products at a sparse matrix's entries, for `count` instances or one."""
    total = sides[0][0].new_zeros(count, pattern.shape[1])
    step = 1 + CHUNK_BYTES // (1 + 32 * pattern.shape[1])
    for start in range(0, len(sides[0][0]), step):
        rows = slice(start, start + step)
        for left, right in sides:
            terms = left[rows].index_select(1, pattern[0]) * right[rows].index_select(1, pattern[1])
            total[rows if count > 1 else 0] += terms if count > 1 else terms.sum(0)
    return total
