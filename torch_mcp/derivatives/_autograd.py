"""The two autograd functions. Each one's derivatives use the second, so any order works.

With R(z, p) = 0 at the solution and A = ∂R/∂z, the solution moves by dz = -A⁻¹ (∂R/∂p) dp.
"""

import contextlib
import functools
import itertools
import math
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._checks import Shape
from ..backends.native._job import as_rows
from ..compat._pytorch import (
    PLAIN,
    bare_apply,
    derivative_mode,
    forward_mode,
    hidden_from_dynamo,
    is_legacy_batched,
)
from ..compat._transforms import pull, push
from ..runtime._call import Call
from ._equations import equations, objectives
from ._lagging import linearize
from ._linearization import Linearization


class Solve(torch.autograd.Function):
    """From a call's inputs, to z and any objectives in the batch's `shape`."""

    @staticmethod
    @hidden_from_dynamo
    def forward(ctx: Any, call: Call, shape: Shape, start: Tensor | None, *inputs: Tensor) -> Any:
        outputs = call.forward(shape, start, inputs)
        ctx.linearization = linearize(call)
        _save(ctx, None, outputs[0], *inputs)
        return outputs

    @staticmethod
    @hidden_from_dynamo
    def backward(ctx: Any, grad_z: Tensor | None, grad_objective: Tensor | None, *_: Any) -> Any:
        linearization = ctx.linearization
        wanted = ctx.needs_input_grad[3:]
        saved = ctx.saved_tensors
        direct: Sequence[Tensor | None] = [None] * len(wanted)
        if grad_objective is not None and grad_objective.numel():
            instances, z, *inputs = _flat(linearization, *saved)
            costs = functools.partial(objectives, linearization, instances)
            weights = grad_objective.reshape(len(z), -1)
            by_z, *direct = pull(costs, [z, *inputs], [True, *wanted], weights)
            grad_z = by_z if grad_z is None else grad_z.reshape(z.shape) + by_z
        if grad_z is None or not grad_z.numel():
            return None, None, None, *map(torch.zeros_like, saved[2:])
        is_last = not torch.is_grad_enabled() and not is_legacy_batched(grad_z)
        is_last = is_last and derivative_mode((grad_z, *saved[1:])) == PLAIN
        if not is_last or (found := linearization.pull_back(saved[1], grad_z, wanted)) is None:
            instances, z, *inputs = _flat(linearization, *saved)
            rhs = grad_z.reshape(z.shape)
            weights = LinearSolve.apply(linearization, True, instances, rhs, z, *inputs)
            residual = functools.partial(equations, linearization, instances, z)
            found = pull(residual, inputs, wanted, -weights)
        return None, None, None, *map(_total, saved[2:], found, direct)

    @staticmethod
    @hidden_from_dynamo
    def jvp(ctx: Any, *tangents: Any) -> Any:
        linearization = ctx.linearization
        linearization.check_second_order()
        with _primals(ctx) as saved:
            instances, z, *inputs = _flat(linearization, *saved)
            pairs = zip(tangents[3:], inputs, strict=True)
            moves = [v if v is None else v.reshape(x.shape) for v, x in pairs]
            players = linearization.model.compiled.cost_count
            dz, change = torch.zeros_like(z), z.new_zeros(len(z), players)
            if z.numel():
                residual = functools.partial(equations, linearization, instances, z)
                rhs = -push(residual, inputs, moves, dz)
                dz = LinearSolve.apply(linearization, False, instances, rhs, z, *inputs)
            if change.numel():
                costs = functools.partial(objectives, linearization, instances)
                change = push(costs, [z, *inputs], [dz, *moves], change)
            of_costs = change.reshape(*saved[1].shape[:-1], players) if players else None
            return dz.reshape(saved[1].shape), of_costs, *[None] * (saved[0] is not None)


apply_solve = bare_apply(Solve)


class TransformedSolve(Solve):
    """The same under `torch.func`. One more output numbers the instances: it follows them through
    `vmap`, and so finds each one's factors later.
    """

    @staticmethod
    @hidden_from_dynamo
    def forward(call: Call, shape: Shape, start: Tensor | None, *inputs: Tensor) -> Any:  # type: ignore[override]
        z, objective = call.forward(shape, start, inputs)
        return z, objective, torch.arange(call.batch, device=z.device).view(shape)

    @staticmethod
    @hidden_from_dynamo
    def setup_context(ctx: Any, arguments: tuple[Any, ...], outputs: tuple[Tensor, ...]) -> None:
        ctx.linearization = linearize(arguments[0])
        ctx.mark_non_differentiable(outputs[2])
        _save(ctx, outputs[2], outputs[0], *arguments[3:])

    @staticmethod
    @hidden_from_dynamo
    def vmap(info: Any, dims: tuple[Any, ...], call: Call, shape: Shape, *tensors: Any) -> Any:
        problem, size, merged = call.backends.compiled, info.batch_size, []
        sizes = call.backends.model.sizes
        triples = zip(tensors, dims[2:], (problem.size, *sizes), strict=True)
        for i, (x, dim, width) in enumerate(triples):
            if x is not None and dim is not None and width:
                x = x.movedim(dim, 0).reshape(size, x.numel() // (size * width or 1), width)
                merged.append(_merge(x, 0, size, math.prod(shape)))
            else:
                rows = x if x is None else as_rows(x, width)
                merged.append(_merge(rows, None, size, math.prod(shape), may_share=i > 0))
        outputs = TransformedSolve.apply(call, (size, *shape), *merged)
        return outputs, tuple(None if x is None else 0 for x in outputs)


def _flat(linearization: Linearization, instances: Tensor | None, *point: Tensor) -> list[Tensor]:
    """The instances' numbers, z and the inputs, with a row for each instance or one for all."""
    model = linearization.model
    rows = list(map(as_rows, point, (model.compiled.size, *model.sizes)))
    if instances is None:
        instances = torch.arange(len(rows[0]), device=rows[0].device)
    return [instances.reshape(len(rows[0])), *rows]


def _total(x: Tensor, gradient: Tensor | None, direct: Tensor | None) -> Tensor | None:
    """In the shape of x, which the problem may have given to each instance apart."""
    if gradient is None:
        return None
    gradient = gradient if gradient.numel() == x.numel() else gradient.sum(0, keepdim=True)
    return (gradient if direct is None else gradient + direct).reshape_as(x)


class LinearSolve(torch.autograd.Function):
    """A⁻¹ or its transpose times `rhs`, as a function of `rhs`, z and the inputs."""

    @staticmethod
    @hidden_from_dynamo
    def forward(
        linearization: Linearization, transposed: bool, instances: Tensor, rhs: Tensor, *_: Tensor
    ) -> Tensor:
        if is_legacy_batched(rhs):
            key = next(_keys)
            _in_progress[key] = linearization
            return _solve_operator(key, transposed, instances, rhs)
        return _solve_rows(linearization, transposed, instances, rhs)

    @staticmethod
    @hidden_from_dynamo
    def setup_context(ctx: Any, arguments: tuple[Any, ...], output: Tensor) -> None:
        ctx.linearization, ctx.transposed, instances, _, *point = arguments
        _save(ctx, instances, output, *point)

    @staticmethod
    @hidden_from_dynamo
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Any, ...]:
        instances, x, *point = ctx.saved_tensors
        if grad is None:
            return (None,) * (4 + len(point))
        weights = LinearSolve.apply(ctx.linearization, not ctx.transposed, instances, grad, *point)
        product = functools.partial(_times_matrix, ctx, instances, x)
        return None, None, None, weights, *pull(product, point, ctx.needs_input_grad[4:], -weights)

    @staticmethod
    @hidden_from_dynamo
    def jvp(ctx: Any, *tangents: Any) -> Tensor:
        with _primals(ctx) as (instances, x, *point):
            product = functools.partial(_times_matrix, ctx, instances, x)
            rhs = -push(product, point, tangents[4:], torch.zeros_like(x))
            rhs = rhs if tangents[3] is None else rhs + tangents[3]
            return LinearSolve.apply(ctx.linearization, ctx.transposed, instances, rhs, *point)

    @staticmethod
    @hidden_from_dynamo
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
            _merge(x, dim, size, batch, may_share=i >= 3)
            for i, (x, dim) in enumerate(zip(tensors, dims[2:], strict=True))
        ]
        return LinearSolve.apply(linearization, transposed, *merged).unflatten(0, (size, batch)), 0


def _times_matrix(ctx: Any, instances: Tensor, x: Tensor, z: Tensor, *inputs: Tensor) -> Tensor:
    def residual(z: Tensor) -> Tensor:
        return equations(ctx.linearization, instances, z, *inputs)

    ctx.linearization.check_second_order()
    if ctx.transposed:
        return pull(residual, [z], [True], x)[0]
    return push(residual, [z], [x], torch.zeros_like(x))


def _solve_rows(
    linearization: Linearization, transposed: bool, instances: Tensor, rhs: Tensor
) -> Tensor:
    """Rows of one instance become columns of one solve. Each instance has equally many."""
    order = instances.argsort(stable=True)
    columns = rhs[order].unflatten(0, (linearization.run.batch, -1)).transpose(0, 1)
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


def _save(ctx: Any, *tensors: Tensor | None) -> None:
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
            forward_ad.unpack_dual(x).primal if x is not None and x.is_floating_point() else x
            for x in ctx.saved_tensors
        ]
