"""From the parameters to a problem's inputs: what a layer leaves to PyTorch before each solve.

That is numbers for the NaN of absent agents, a QP's infinite limits, the large computations that do
not read z, and the check of indices.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..backends.block._binding import stretch
from ..compiler._model import Model
from ..kernels._language import Memory
from ..kernels._memory import Array
from ._operands import Operands, Pointer, TracedFunction, frozen

_WIDEST = 2.0**63


class ProblemInputs:
    """
    Attributes:
        pointers: to each input of the problem's tapes.
        starts: for each input that is *derived* from the parameters, its place in `derived`.
    """

    def __init__(self, model: Model, example: Sequence[Tensor], given: Sequence[Pointer]) -> None:
        """`example` has the values of all inputs, and `given` has the parameters."""
        self._model = model
        declared = len(given)
        self._weights = [x.detach()[0] for x in example[declared : len(model.input_names())]]
        flat = [x[0] for x in example[:declared]]
        derived = [k for k, x in enumerate(self._made_finite(flat)) if x is not flat[k]]
        for k, hoisted in enumerate(model.hoisted, declared + len(self._weights)):
            derived += [k] * (min(hoisted.reads, default=declared) < declared)
        ends = np.cumsum([0, *(model.sizes[k] for k in derived)]).tolist()
        self.starts = dict(zip(derived, ends, strict=False))
        self.derived: Memory = Array("derived", ends[-1])
        self.pointers = [*given, *(frozen("weights", x) for x in example[declared:])]
        for k, start in self.starts.items():
            self.pointers[k] = stretch(self.derived, start)
        self.operands = Operands(self.pointers)
        kinds = enumerate(map(model.kinds.get, model.problem.params))
        whole = [k for k, kind in kinds if kind not in (None, torch.bool)]
        self.integers: list[tuple[Memory, int]] = [
            (self.pointers[k], model.sizes[k]) for k in whole
        ]
        self.derivation = self.check = None
        if ends[-1]:
            sizes = model.sizes[:declared]
            self.derivation = TracedFunction("derived inputs", self._derive, sizes, given)
        if model.index_check:
            count = model.index_check.count_wrong
            self.check = TracedFunction("indices", count, model.sizes, self.pointers)

    def _made_finite(self, flat: Sequence[Tensor]) -> list[Tensor]:
        problem = self._model.problem
        return problem._finite(problem._filled(list(flat), self._model.patterns))

    def _derive(self, *flat: Tensor) -> Tensor:
        inputs = [*self._made_finite(flat), *self._weights]
        rows = [x[None] for x in inputs]
        for k, hoisted in enumerate(self._model.hoisted, len(inputs)):
            inputs.append(hoisted(rows)[0] if k in self.starts else torch.empty(0))
        return torch.cat([inputs[k] for k in self.starts])

    def prepare(self) -> bool:
        """Returns whether every integer is whole, and every index within its limits."""
        if self.derivation is not None:
            self.derivation.run()
            for k in range(self.derivation.size):
                self.derived[k] = self.derivation[k]
        self.operands.bind()
        wrong = 0.0
        for values, size in self.integers:
            for k in range(size):
                is_whole = abs(values[k]) < _WIDEST and math.floor(values[k]) == values[k]
                wrong += 0.0 if is_whole else 1.0
        if self.check is not None:
            self.check.run()
            for k in range(self.check.size):
                wrong += self.check[k]
        return wrong == 0.0
