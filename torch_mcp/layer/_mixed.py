"""A batch in which only some instances have a start.

A warm start changes which strategies are tried, and a call has one list of those. So the warm and
the cold instances make a prepared call each, with one backend, one deadline and one report.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..compat._pytorch import as_array, is_batched
from ..results._solution import Solution
from ..runtime._strategies import Trait
from ._batch import Outline
from ._prepared import Choices, PreparedCall
from ._report import Share, report


def solve_mixed(
    outline: Outline, choices: Choices, inputs: Sequence[Tensor], start: Tensor, is_cold: Tensor,
    began: int,
) -> Solution:  # fmt: skip
    """As a `PreparedCall` with this start, but the instances that `is_cold` marks have none."""
    if any(map(is_batched, inputs)):
        raise NotImplementedError("reset cannot go under vmap. Pass batch dimensions instead.")
    marks = np.broadcast_to(as_array(is_cold), outline.shape).ravel()
    request = outline.backends.resolve(outline.request, outline.size, outline.device)
    shares, solutions = list[Share](), list[Solution]()
    order = np.zeros(outline.size, np.int64)
    for mark in np.unique(marks):  # the warm ones are the quicker, so a deadline serves them first
        places = np.flatnonzero(marks == mark)
        order[places] = sum(len(share.places) for share in shares) + np.arange(len(places))
        if len(places) == 1 < outline.size:  # a lone instance would need kernels of its own
            places = places.repeat(2)
        rows = torch.from_numpy(places).to(outline.device)
        traits = Trait(0) if mark else outline.start
        part = outline._replace(shape=places.shape, start=traits, request=request)
        own_inputs = [x if len(x) == 1 else x[rows] for x in inputs]
        own_start = None if mark else start.reshape(outline.size, -1)[rows]
        solution, call = PreparedCall(part, choices).solve(own_inputs, own_start, began)
        shares.append(Share(call, places))
        solutions.append(solution)
    joined: Solution = torch.cat(solutions)  # type: ignore[assignment, arg-type]
    joined = joined[torch.from_numpy(order).to(outline.home).view(outline.shape)]
    report(shares, outline.shape, joined, choices.on_failure)
    return joined
