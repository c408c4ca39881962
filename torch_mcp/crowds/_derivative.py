"""A crowd's solve under autograd: one transposed solve, and a product with each part's slopes."""

import itertools
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._checks import warn
from ..compat._pytorch import is_legacy_batched, is_transformed
from ..results._solution import SolveWarning
from ..solver._constants import SOLVED_TO_ROUNDING
from ._crowd import Crowd
from ._solve import Options, solve, solve_transposed

ONLY_BACKWARD = (
    "A CrowdLayer has only a first derivative, by backward() or torch.autograd.grad. For "
    "torch.func, forward mode or a higher order, write the agents as a TrajectoryGame."
)


class SolveCrowd(torch.autograd.Function):
    """`inputs` are those of the crowd's parts, in order."""

    @staticmethod
    def forward(
        ctx: Any, crowd: Crowd, start: Tensor | None, options: Options, warns: bool, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        found = solve(crowd, start, options)
        ctx.crowd, ctx.options, ctx.warns = crowd, options, warns
        ctx.save_for_backward(found.z, found.status, *inputs)
        ctx.mark_non_differentiable(*found[1:])
        return tuple(found)

    @staticmethod
    def backward(ctx: Any, slope: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        if is_transformed(slope) or is_legacy_batched(slope):
            raise NotImplementedError(ONLY_BACKWARD)
        return None, None, None, None, *_PullBack.apply(ctx, slope, *ctx.saved_tensors)


class _PullBack(torch.autograd.Function):
    """Its gradients depend on all that it takes, so that a second derivative cannot miss it."""

    @staticmethod
    def backward(ctx: object, *_: Tensor) -> NoReturn:
        raise NotImplementedError(ONLY_BACKWARD)

    @staticmethod
    def forward(
        _: object, ctx: Any, slope: Tensor, z: Tensor, status: Tensor, *inputs: Tensor
    ) -> tuple[Tensor | None, ...]:
        crowd, options = ctx.crowd, ctx.options
        solved, weights = status <= SOLVED_TO_ROUNDING, torch.zeros_like(z)
        if len(agents := solved.nonzero()[:, 0]):
            weights[agents], failed = solve_transposed(
                crowd.select(agents), z[agents], slope[agents], options
            )
            if failed.any() and ctx.warns:
                warn(
                    f"The Jacobian is nearly singular in the groups of {int(failed.sum())} agents "
                    f"(first {agents[failed][:5].tolist()}), so their gradient may be off. Try "
                    "smoothing > 0, or add a small strictly convex cost.",
                    SolveWarning,
                )
        lower, upper, _ = crowd.limits(z, [])
        own, paid, bound = crowd.points(weights.where((lower < z) & (z < upper), 0.0))
        paid[:, crowd.size :] = 0.0  # only the first of a pair pays
        spread = weights[:, : crowd.own].contiguous(), paid, bound
        places = zip((crowd.plan, crowd.cost, crowd.rows), crowd.points(z), spread, strict=True)
        needs, gradients = iter(ctx.needs_input_grad[4:]), []
        for (part, agents), (_, *point) in zip(
            crowd.parts(), (x for x in places if x[0]), strict=True
        ):
            wanted = list(itertools.islice(needs, len(part.inputs)))
            gradients += part.pull_back(*point, solved[agents], wanted, options.smoothing)
        return tuple(gradients)
