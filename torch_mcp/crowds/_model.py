"""A large group's equations in PyTorch, put together from those of its agents and its pairs.

Padding repeats the last real agent or pair, so it has no NaN of its own. Its results are dropped.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backends.graph._arrangement import COUNTS, ENDS, FOLLOWS, Arrangement
from ..backends.native._job import as_rows
from ..backends.tensor._evaluators import over_batch
from ..compiler._model import Model
from ..compiler.tracing._trace import CPU
from ..derivatives._products import Product, compiled_product
from ..runtime._backends import Backends


class _Part(NamedTuple):
    """The agents, or one kind of pair."""

    number: int
    backends: Backends


class GroupModel(Model):
    """It has no trace. The layer reads what its parts capture, and checks their indices."""

    def __init__(self, arrangement: Arrangement, parts: Sequence[Backends | None]) -> None:
        self._arrangement = arrangement
        self._parts = [_Part(k, backends) for k, backends in enumerate(parts) if backends]
        models = [part.backends.model for part in self._parts]
        self.compiled = arrangement.compiled
        self.sizes = arrangement.input_sizes
        self.problem = models[0].problem
        self.watch = models[0].watch
        self.patterns = {}
        self.index_check = None
        self.lags = False
        self.jumps = [jump for model in models for jump in model.jumps]
        self.doubt = "".join(model.doubt for model in models)

    @property
    def differentiates_twice(self) -> bool:
        return all(part.backends.model.differentiates_twice for part in self._parts)

    def function(self, z: Tensor, *flat: Tensor) -> Tensor:
        found = torch.zeros_like(z)
        for part in self._parts:
            positions, is_real = self._positions(part, flat)
            values = over_batch(part.backends.model.function, z[positions], self._own(part, flat))
            found = found.index_add(0, positions.flatten(), values.where(is_real, 0.0).flatten())
        return found

    def bounds(self, z: Tensor, *flat: Tensor) -> tuple[Tensor, Tensor]:
        """All that the kernel has fixed is fixed where it is."""
        arrangement = self._arrangement
        records = z.detach()[: arrangement.starts[1]].view(-1, arrangement.record)
        is_given_up = records[:, arrangement.flag, None] > 0
        is_fixed = is_given_up | (flat[FOLLOWS][:, None] > 0)
        found = [z.detach()] * 2
        for part in self._parts:
            positions, is_free = self._positions(part, flat)
            limits = over_batch(part.backends.model.bounds, z[positions], self._own(part, flat))
            first = 2 * arrangement.horizon * arrangement.state_size * bool(part.number)
            if part.number:
                ends = flat[ENDS + part.number - 1].long().view(-1, 2)
                is_multiplier = (
                    torch.arange(first, positions.shape[1]) < part.backends.compiled.layout.size
                )
                is_free = is_free & ~(is_fixed[ends].all(1) & is_multiplier)
            else:
                is_free = is_free & ~is_given_up
            own = self._own_positions(part)
            for side, limit in enumerate(limits):
                values = limit[:, first:].where(is_free, z.detach()[own])
                found[side] = found[side].scatter(0, own.flatten(), values.flatten())
        return found[0], found[1]

    def product(self, wanted: tuple[bool, ...]) -> Product | None:
        """Each part's compiled one, unless some part has none."""
        products = {}
        for part in self._parts:
            own = tuple(wanted[k] for k in self._arrangement.inputs[part.number])
            if not any(own):
                continue
            if (product := compiled_product(part.backends, own, CPU)) is None:
                return None
            products[part] = product
        return functools.partial(self._pull_back, products)

    def _pull_back(
        self, products: dict[_Part, Product], z: Tensor, weights: Tensor, inputs: Sequence[Tensor],
        solved: Tensor | None,
    ) -> list[Tensor | None]:  # fmt: skip
        arrangement = self._arrangement
        z, weights, *inputs = map(
            as_rows, (z, weights, *inputs), (z.shape[-1],) * 2 + tuple(self.sizes)
        )
        gradients: list[Tensor | None] = [None] * len(inputs)
        for part, product in products.items():
            count = arrangement.counts[part.number]
            counts = inputs[COUNTS][:, part.number, None].expand(len(z), 1)
            is_real = torch.arange(count) < (counts if solved is None else counts * solved[:, None])
            given = []
            for k, stride in arrangement.strided_inputs(part.number):
                given.append(
                    inputs[k].expand(len(z), -1).reshape(-1, stride) if stride else inputs[k]
                )
            own_z, own_weights = (self._gathered(part, x, inputs) for x in (z, weights))
            found = product(own_z, own_weights, given, is_real.flatten())
            for k, gradient in zip(arrangement.inputs[part.number], found, strict=True):
                gradients[k] = None if gradient is None else gradient.reshape(-1, self.sizes[k])
        return gradients

    def _gathered(self, part: _Part, z: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        """From a batch, the part's own z at every place. It is quicker than by `_positions`."""
        arrangement = self._arrangement
        records = z[:, : arrangement.starts[1]].reshape(-1, arrangement.record)
        places = torch.from_numpy(arrangement.places)
        if not part.number:
            return records.index_select(1, places)
        states = records.index_select(1, places[: arrangement.horizon * arrangement.state_size])
        ends = (
            inputs[ENDS + part.number - 1].long()
            + arrangement.counts[0] * torch.arange(len(z))[:, None]
        )
        both = states.index_select(0, ends.flatten()).view(ends.numel() // 2, -1)
        if not (stretch := arrangement.stretches[part.number]):
            return both
        own = z[:, slice(*arrangement.starts[part.number :][:2])].reshape(-1, stretch)
        own_places = torch.from_numpy(arrangement.own_places(part.number - 1))
        return torch.cat([both, own.index_select(1, own_places)], 1)

    def _own(self, part: _Part, flat: Sequence[Tensor]) -> list[Tensor]:
        """Its inputs, with a row for each place or one for all."""
        count = self._arrangement.counts[part.number]
        pairs = self._arrangement.strided_inputs(part.number)
        return [flat[k].reshape(count, stride) if stride else flat[k][None] for k, stride in pairs]

    def _own_positions(self, part: _Part) -> Tensor:
        """In z, of the variables that each place owns."""
        arrangement = self._arrangement
        k = part.number
        places = arrangement.own_places(k - 1) if k else arrangement.places
        firsts = arrangement.starts[k] + arrangement.stretches[k] * np.arange(arrangement.counts[k])
        return torch.from_numpy(firsts[:, None] + places)

    def _positions(self, part: _Part, flat: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """In z, of the part's own z at each place; and whether each place is real."""
        arrangement = self._arrangement
        count = flat[COUNTS][part.number].long()
        numbers = torch.arange(arrangement.counts[part.number])
        positions = self._own_positions(part)[numbers.minimum(count - 1)]
        if part.number:
            states = torch.from_numpy(
                arrangement.places[: arrangement.horizon * arrangement.state_size]
            )
            ends = flat[ENDS + part.number - 1].long().view(-1, 2, 1)
            positions = torch.cat([(arrangement.record * ends + states).flatten(1), positions], 1)
        return positions, (numbers < count)[:, None]
