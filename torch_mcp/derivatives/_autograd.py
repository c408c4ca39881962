"""The two autograd functions. Each one's derivatives use the second, so any order works.

With R(z, p) = 0 at the solution and A = ∂R/∂z, the solution moves by dz = -A⁻¹ (∂R/∂p) dp.
"""

import contextlib
import functools
import itertools
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..compat._pytorch import forward_mode, is_legacy_batched, is_transformed
from ..compat._transforms import pull, push
from ._equations import equations, objectives
from ._linearization import Linearization


class Call(Protocol):
    """One call of a layer."""

    linearization: Linearization

    def solve(
        self, batch: int, start: Tensor | None, inputs: Sequence[Tensor]
    ) -> tuple[Tensor, ...]:
        """z, objective, status, and the rest of a `Solution`'s tensors. Sets `linearization`."""


class Solve(torch.autograd.Function):
    """From inputs, each `(batch, size)` or `(1, size)`, to the solution.

    The last output numbers the instances. It follows them through `vmap`, and so finds each
    one's factors later.
    """

    @staticmethod
    def forward(
        call: Call, batch: int, start: Tensor | None, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        results = call.solve(batch, start, inputs)
        return *results, torch.arange(batch, device=results[0].device)

    @staticmethod
    def setup_context(ctx: Any, arguments: tuple[Any, ...], outputs: tuple[Tensor, ...]) -> None:
        call, _, _, *inputs = arguments
        z, objective, status, *rest, instances = outputs
        ctx.linearization, ctx.players = call.linearization, objective.shape[1]
        ctx.mark_non_differentiable(status, *rest, instances, *[objective][: not ctx.players])
        _save(ctx, instances, status <= 1, z, *inputs)

    @staticmethod
    def backward(
        ctx: Any, grad_z: Tensor | None, grad_objective: Tensor | None, *_: Any
    ) -> tuple[Any, ...]:
        linearization, wanted = ctx.linearization, ctx.needs_input_grad[3:]
        instances, solved, z, *inputs = ctx.saved_tensors
        direct: list[Any] = [None] * len(inputs)
        if grad_objective is not None and grad_objective.numel():
            costs = functools.partial(objectives, linearization, solved)
            by_z, *direct = pull(costs, [z, *inputs], [True, *wanted], grad_objective)
            grad_z = by_z if grad_z is None else grad_z + by_z
        if grad_z is None or not grad_z.numel():
            return None, None, None, *(torch.zeros_like(x) for x in inputs)
        is_last = not torch.is_grad_enabled() and all(map(_is_plain, (grad_z, z, *inputs)))
        if is_last and linearization.can_pull_back(wanted):
            found = linearization.pull_back(grad_z, wanted)
        else:
            weights = LinearSolve.apply(linearization, True, instances, solved, grad_z, z, *inputs)
            residual = functools.partial(equations, linearization, instances, solved, z)
            found = pull(residual, inputs, wanted, -weights)
        pairs = zip(found, direct, strict=True)
        return None, None, None, *(a if b is None else a + b for a, b in pairs)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Any, ...]:
        ctx.linearization.check_second_order()
        with _primals(ctx) as (instances, solved, z, *inputs):
            dz, change = torch.zeros_like(z), z.new_zeros(len(z), ctx.players)
            if z.numel():
                residual = functools.partial(equations, ctx.linearization, instances, solved, z)
                rhs = -push(residual, inputs, tangents[3:], dz)
                dz = LinearSolve.apply(ctx.linearization, False, instances, solved, rhs, z, *inputs)
            if change.numel():
                costs = functools.partial(objectives, ctx.linearization, solved)
                change = push(costs, [z, *inputs], [dz, *tangents[3:]], change)
        return dz, change if ctx.players else None, *[None] * 6

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], call: Call, batch: int, *tensors: Any) -> Any:
        size = info.batch_size
        merged = [_merge(x, dim, size, batch) for x, dim in zip(tensors, dims[2:], strict=True)]
        outputs = Solve.apply(call, size * batch, *merged)
        return tuple(x.unflatten(0, (size, batch)) for x in outputs), (0,) * len(outputs)


class LinearSolve(torch.autograd.Function):
    """A⁻¹ or its transpose times `rhs`, as a function of `rhs`, z and the inputs."""

    @staticmethod
    def forward(
        linearization: Linearization,
        transposed: bool,
        instances: Tensor,
        solved: Tensor,
        rhs: Tensor,
        *_: Tensor,
    ) -> Tensor:
        if is_legacy_batched(rhs):
            key = next(_keys)
            _in_progress[key] = linearization
            return _solve_operator(key, transposed, instances, rhs)
        return _solve_rows(linearization, transposed, instances, rhs)

    @staticmethod
    def setup_context(ctx: Any, arguments: tuple[Any, ...], output: Tensor) -> None:
        ctx.linearization, ctx.transposed, instances, solved, _, *point = arguments
        _save(ctx, instances, solved, output, *point)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Any, ...]:
        instances, solved, x, *point = ctx.saved_tensors
        if grad is None:
            return (None,) * (5 + len(point))
        weights = LinearSolve.apply(
            ctx.linearization, not ctx.transposed, instances, solved, grad, *point
        )
        product = functools.partial(_times_matrix, ctx, instances, solved, x)
        return (
            None,
            None,
            None,
            None,
            weights,
            *pull(product, point, ctx.needs_input_grad[5:], -weights),
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        with _primals(ctx) as (instances, solved, x, *point):
            product = functools.partial(_times_matrix, ctx, instances, solved, x)
            rhs = -push(product, point, tangents[5:], torch.zeros_like(x))
            rhs = rhs if tangents[4] is None else rhs + tangents[4]
            return LinearSolve.apply(
                ctx.linearization, ctx.transposed, instances, solved, rhs, *point
            )

    @staticmethod
    def vmap(
        info: Any,
        dims: tuple[Any, ...],
        linearization: Linearization,
        transposed: bool,
        *tensors: Tensor,
    ) -> Any:
        size = info.batch_size
        batch = tensors[0].shape[0 if dims[2] != 0 else 1]
        merged = [
            _merge(x, dim, size, batch, may_share=i >= 4)
            for i, (x, dim) in enumerate(zip(tensors, dims[2:], strict=True))
        ]
        return LinearSolve.apply(linearization, transposed, *merged).unflatten(0, (size, batch)), 0


def _times_matrix(
    ctx: Any, instances: Tensor, solved: Tensor, x: Tensor, z: Tensor, *inputs: Tensor
) -> Tensor:
    def residual(z: Tensor) -> Tensor:
        return equations(ctx.linearization, instances, solved, z, *inputs)

    ctx.linearization.check_second_order()
    if ctx.transposed:
        return pull(residual, [z], [True], x)[0]
    return push(residual, [z], [x], torch.zeros_like(x))


def _solve_rows(
    linearization: Linearization, transposed: bool, instances: Tensor, rhs: Tensor
) -> Tensor:
    """Rows of one instance become columns of one solve. Each instance has equally many."""
    order = instances.argsort(stable=True)
    columns = rhs[order].unflatten(0, (len(linearization.job), -1)).transpose(0, 1)
    solution = linearization.solve(columns, transposed).transpose(0, 1).flatten(0, 1)
    return solution[order.argsort()]


# `is_grads_batched` and `vectorize=True` use an older vmap, which only sees through operators.
_in_progress: weakref.WeakValueDictionary[int, Linearization] = weakref.WeakValueDictionary()
_keys = itertools.count()
_library = torch.library.Library("torch_mcp", "FRAGMENT")
_library.define("linear_solve(int key, bool transposed, Tensor instances, Tensor rhs) -> Tensor")
_library.impl(
    "linear_solve",
    lambda key, *arguments: _solve_rows(_in_progress[key], *arguments),
    "CompositeExplicitAutograd",
)
_solve_operator = torch.ops.torch_mcp.linear_solve


def _merge(x: Tensor | None, dim: int | None, size: int, batch: int, may_share: bool = True) -> Any:
    """Fold a `vmap` dimension of this size into the batch."""
    if x is None or (dim is None and may_share and len(x) == 1):
        return x
    x = x[None] if dim is None else x.movedim(dim, 0)
    return x.expand(size, batch, *x.shape[2:]).flatten(0, 1)


def _is_plain(tensor: Tensor) -> bool:
    return not is_legacy_batched(tensor) and not is_transformed(tensor)


def _save(ctx: Any, *tensors: Tensor) -> None:
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


@contextlib.contextmanager
def _primals(ctx: Any) -> Iterator[list[Tensor]]:
    """The saved tensors without this level's tangents, and with outer levels' switched on.

    PyTorch turns forward mode off inside `jvp`, which would make `jacfwd(jacfwd(f))` zero.
    """
    with forward_mode():
        yield [
            forward_ad.unpack_dual(x).primal if x.is_floating_point() else x
            for x in ctx.saved_tensors
        ]
