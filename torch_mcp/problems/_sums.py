"""Adding up a problem's terms in PyTorch, for one instance."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence

import torch
from torch import Tensor

from .._checks import Shape, T
from ._base import Stepped, Term, earlier


class Sums:
    """`inputs` are the parameters and then any others. Those that terms read by position or by rows
    may have any shape.
    """

    def __init__(
        self, terms: list[Term], shapes: Iterable[Shape], stepped: Mapping[int, Stepped]
    ) -> None:
        self.terms, self._shapes, self._stepped = terms, list(shapes), stepped
        readers = (t for t in terms if t.output != "guess" and t.reads.numel())
        ends = [int(t.writes.max()) for t in terms if t.output == "lagged"]
        self.lagged_count = 1 + max([-1, *ends, *(earlier(int(t.reads.min())) for t in readers)])

    def replay(self, k: int, values: Tensor, *inputs: Tensor) -> Tensor:
        """Term k at one place."""
        params = list(inputs[: len(self._shapes)])
        for i, stepped in self._stepped.items():
            taken = 0 if self.terms[k].steps is None else stepped.dims
            params[i] = params[i].reshape(self._shapes[i][taken:])
        return self.terms[k].function(values, *params)

    def on(self, device: torch.device, indices: Tensor) -> Tensor:
        return indices.to(device)

    def rows(self, term: Term) -> dict[int, Tensor]:
        """For each input of which the term takes one row at a time, the row at each place."""
        if term.steps is None:
            return {}
        return {i: own.rows(term.steps, self._shapes[i]) for i, own in self._stepped.items()}

    def total(
        self, output: str, z: Tensor, inputs: Sequence[Tensor], holds: bool = False
    ) -> Tensor:
        """It has as many entries as z. `holds` detaches the lagged values."""
        chosen = [k for k, term in enumerate(self.terms) if term.output == output]
        if len(chosen) == 1 and (term := self.terms[chosen[0]]).steps is None:
            return self.replay(chosen[0], z[: term.reads.shape[1]], *inputs)
        lagged = z[:0]
        if self.lagged_count and any(self.terms[k].reads_lagged for k in chosen):
            lagged = self.lagged(z, inputs).detach() if holds else self.lagged(z, inputs)
        results = {k: self._everywhere(k, z, inputs, lagged) for k in chosen}
        return self._scattered(results, len(z))

    def lagged(self, z: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        if self.terms[0].output != "lagged":
            return z.new_zeros(self.lagged_count)
        return self._scattered({0: self._everywhere(0, z, inputs, z[:0])}, self.lagged_count)

    def at_every_place(
        self,
        k: int,
        function: Callable[..., T],
        z: Tensor,
        lagged: Tensor,
        inputs: Sequence[Tensor],
    ) -> T:
        """`function` of what `replay` takes, stacked over the places of term k."""
        rows = self.row_values(self.terms[k], inputs)
        values = readable(self.terms[k], z, inputs, lagged)[self.on(z.device, self.terms[k].reads)]
        dims = (0, *(0 if i in rows else None for i in range(len(inputs))))
        return torch.func.vmap(function, dims)(
            values, *(rows.get(i, x) for i, x in enumerate(inputs))
        )

    def row_values(self, term: Term, inputs: Sequence[Tensor]) -> dict[int, Tensor]:
        """The values of those `rows`."""
        if term.steps is None:
            return {}
        found = {}
        for i, stepped in self._stepped.items():
            shape = torch.Size(self._shapes[i])
            rows = inputs[i].reshape(shape[: stepped.dims].numel(), shape[stepped.dims :].numel())
            found[i] = rows[stepped.rows(self.on(rows.device, term.steps), shape)]
        return found

    def _scattered(self, results: dict[int, Tensor], size: int) -> Tensor:
        values = torch.cat([x.flatten() for x in results.values()])
        writes = torch.cat(
            [self.on(values.device, self.terms[k].writes).flatten() for k in results]
        )
        total = torch.zeros(1 + size, dtype=values.dtype, device=values.device)
        return total.index_add(0, 1 + writes, values)[1:]

    def _everywhere(self, k: int, z: Tensor, inputs: Sequence[Tensor], lagged: Tensor) -> Tensor:
        term = self.terms[k]
        if not term.carries:
            return self.at_every_place(k, functools.partial(self.replay, k), z, lagged, inputs)
        reads, rows = self.on(z.device, term.reads), self.row_values(term, inputs)
        given = readable(term, z, inputs, z[:0])[reads.clamp(min=-1)]
        links, results = self.on(z.device, term.links) % term.writes.shape[1], list[Tensor]()
        for t, values in enumerate(given.unbind()):
            values = results[-1][links[t]].where(reads[t] < -1, values) if t else values
            current = (rows[i][t] if i in rows else x for i, x in enumerate(inputs))
            results.append(self.replay(k, values, *current))
        return torch.stack(results)


def readable(term: Term, z: Tensor, inputs: Sequence[Tensor], lagged: Tensor) -> Tensor:
    """What `term.reads` indexes."""
    is_read = len(inputs) > term.source and isinstance(inputs[term.source], Tensor)
    source = [inputs[term.source].flatten().to(z)] if is_read else []
    return torch.cat([z, *source, lagged.flip(0), z.new_zeros(1)])
