"""F and its Jacobian for a batch of tensors: by a tape, a list of terms or `torch.func`."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...compat._transforms import gradients
from ...compiler._model import Model
from ...compiler._problem import LIMITS, CompiledProblem
from ._colouring import colour_rows

Result = TypeVar("Result")

# `torch.func` holds the whole function's intermediates for each row that it differentiates.
_ROWS_AT_ONCE = 1024


class Runner(Protocol):
    """Runs a tape."""

    @property
    def bytes_per_instance(self) -> int: ...

    def prepare(self, names: Sequence[str]) -> object:
        """Compile whatever a call for these outputs needs."""

    def __call__(self, inputs: Sequence[Tensor], names: Sequence[str], stages: int) -> list[Tensor]:
        """The named outputs, each `(batch, size)`. The first input sets the batch."""


class Evaluator(Protocol):
    """`z` is `(batch, n)`. Each input is `(batch, size)`, or `(1, size)` when all share it."""

    bytes_per_instance: int
    bytes_for_values: int  # the part of that which is not for the Jacobian

    def limits(self, z: Tensor, inputs: list[Tensor]) -> Sequence[Tensor]: ...

    def values(self, z: Tensor, inputs: list[Tensor]) -> Sequence[Tensor]:
        """F, and the players' costs."""

    def jacobian(self, z: Tensor, inputs: list[Tensor]) -> Tensor: ...


class TapeEvaluator:
    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.bytes_per_instance = self.bytes_for_values = runner.bytes_per_instance

    def limits(self, z: Tensor, inputs: list[Tensor]) -> Sequence[Tensor]:
        return self.runner([z, *inputs], LIMITS, stages=1)

    def values(self, z: Tensor, inputs: list[Tensor]) -> Sequence[Tensor]:
        return self.runner([z, *inputs], ["f", "costs"], stages=2)

    def jacobian(self, z: Tensor, inputs: list[Tensor]) -> Tensor:
        return self.runner([z, *inputs], ["jacobian"], stages=3)[0]


class TermsEvaluator:
    """For a sum of parameter blocks, which so needs no tape."""

    def __init__(self, problem: CompiledProblem, device: torch.device) -> None:
        assert problem.terms is not None
        (rows, columns), coefficients, sources, factors = problem.terms
        arrays = rows, columns, coefficients, sources, factors, *problem.limits.values()
        with torch.inference_mode(False):
            tensors = [torch.as_tensor(array, device=device) for array in arrays]
        self.rows, self.columns, self.targets, self.sources, self.factors, *self._limits = tensors
        self.bytes_per_instance = self.bytes_for_values = 32 * len(sources)
        self._given_bounds = problem.given_bounds

    def limits(self, z: Tensor, inputs: list[Tensor]) -> Sequence[Tensor]:
        limits = [limit.expand_as(z) for limit in self._limits]
        count = self._given_bounds
        for k, given in enumerate(inputs[-2:] if count else ()):
            limits[k] = torch.cat([given.expand(len(z), -1), limits[k][:, count:]], 1)
        return limits

    def values(self, z: Tensor, inputs: list[Tensor]) -> Sequence[Tensor]:
        entries, constants = self._coefficients(z, inputs)
        products = entries * z.index_select(1, self.columns)
        return constants.index_add(1, self.rows, products), z[:, :0]

    def jacobian(self, z: Tensor, inputs: list[Tensor]) -> Tensor:
        return self._coefficients(z, inputs)[0].contiguous()

    def _coefficients(self, z: Tensor, inputs: list[Tensor]) -> Sequence[Tensor]:
        batch, n = z.shape
        flat = torch.cat([x.expand(len(z), -1) for x in inputs], 1)
        terms = flat.index_select(1, self.sources) * self.factors
        sums = z.new_zeros(batch, len(self.rows) + n).index_add_(1, self.targets, terms)
        return sums.split([len(self.rows), n], 1)


class FuncEvaluator:
    """Rows of the Jacobian that share no column come from one reverse pass."""

    def __init__(self, model: Model, device: torch.device) -> None:
        self.model = model
        problem = model.compiled
        n = model.compiled.size
        colours = np.arange(n)
        self.places = None
        if problem.pattern is not None:
            rows, columns = problem.pattern
            colours = colour_rows(rows, columns, n)
            self.places = torch.as_tensor(colours[rows] * n + columns, device=device)
        self.colours = torch.as_tensor(colours, device=device)
        self.colour_count = int(colours.max()) + 1
        # An estimate: the values that depend on z, and their cotangents for each row at once.
        self.bytes_for_values = 8 * (problem.eager_size or 100 * n)
        copies = 1 + min(self.colour_count, _ROWS_AT_ONCE) // 4
        self.bytes_per_instance = copies * self.bytes_for_values

    def limits(self, z: Tensor, inputs: list[Tensor]) -> Sequence[Tensor]:
        return over_batch(self.model.limits, z, inputs)

    def values(self, z: Tensor, inputs: list[Tensor]) -> Sequence[Tensor]:
        return over_batch(lambda *x: (self.model.function(*x), self.model.costs(*x)), z, inputs)

    def jacobian(self, z: Tensor, inputs: list[Tensor]) -> Tensor:
        seeds = (torch.arange(self.colour_count, device=z.device)[:, None] == self.colours).to(z)

        def compressed(z: Tensor, *flat: Tensor) -> Tensor:
            def rows(seed: Tensor) -> Tensor:
                return gradients(lambda z: (self.model.held_function(z, *flat) @ seed,), z)[0]

            return torch.func.vmap(rows, chunk_size=_ROWS_AT_ONCE)(seeds).flatten()

        with torch.inference_mode(False):
            entries = over_batch(
                compressed, z.clone(), [x.clone() if x.is_inference() else x for x in inputs]
            )
        return entries.contiguous() if self.places is None else entries[:, self.places]


def over_batch(function: Callable[..., Result], z: Tensor, inputs: Sequence[Tensor]) -> Result:
    """Apply a function of one instance to a batch."""
    dims = [None if x.shape[0] == 1 else 0 for x in inputs]
    flat = [x[0] if dim is None else x for x, dim in zip(inputs, dims, strict=True)]
    return torch.func.vmap(function, (0, *dims))(z, *flat)
