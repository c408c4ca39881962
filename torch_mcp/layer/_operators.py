"""The solve and its derivative as `torch.library` operators.

Each runs the layer's own prepared call. A *key* says whose: a layer of this process, or a recipe.
Both are pure. The solve leaves its factors behind a *receipt*, and where the derivative does not
find them there, it solves again. Under `torch.func` or in forward mode the solve is the layer's own
call, with all of its derivatives.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..compat._pytorch import (
    as_at_top_level,
    below_autograd,
    hidden_from_dynamo,
    is_fake,
    is_legacy_batched,
    is_recorded,
    is_transformed,
    outside_transforms,
)
from ..compiler.tracing._captured import is_same
from ..results._solution import Solution

# From the flat parameters, the sparse ones' indices, the captured tensors and a start.
Solver = Callable[[Sequence[Tensor], Sequence[Tensor], Sequence[Tensor], Tensor | None], Solution]

_ARGUMENTS = "str key, Tensor[] inputs, Tensor[] indices, Tensor? start, int param_count"
_TAGS = (torch.Tag.cudagraph_unsafe,)  # each waits for the device, or solves on the host
_library = torch.library.Library("torch_mcp", "FRAGMENT")
_library.define(
    f"solve({_ARGUMENTS}, int[] wanted, int size, int cost_count, ScalarType dtype) "
    f"-> ({', '.join(['Tensor'] * 8)})",
    tags=_TAGS,
)
_library.define(
    f"solve_backward({_ARGUMENTS}, int[] wanted, Tensor receipt, Tensor grad_z, "
    "Tensor? grad_objective) -> Tensor[]",
    tags=_TAGS,
)
solve_operator, backward_operator = torch.ops.torch_mcp.solve, torch.ops.torch_mcp.solve_backward


class _Kept(NamedTuple):
    key: str
    leaves: list[Tensor]
    solution: Solution


_kept: dict[int, _Kept] = {}  # by the receipt's address, for as long as its memory lives
find_solver: list[Callable[[str], Solver]] = []  # the layer's module supplies it


def refuse_recording() -> None:
    if is_recorded():
        raise RuntimeError(
            "torch.jit.trace cannot record a layer of torch_mcp, whose kernels it does not see, "
            "and nor can make_fx or torch.func.linearize. Call the layer outside the traced part, "
            "or use torch.compile or torch.func.jvp."
        )


def _run(
    key: str, inputs: Sequence[Tensor], indices: Sequence[Tensor], start: Tensor | None,
    param_count: int, wanted: Sequence[int] | None,
) -> _Kept:  # fmt: skip
    """A compiled graph reuses its inputs' memory, so a derivative needs copies."""
    with as_at_top_level():
        leaves = [x.detach().clone() if wanted else x.detach() for x in inputs]
        for k in wanted or ():
            leaves[k].requires_grad_()
        return _Kept(key, leaves, _call(key, leaves, indices, start, param_count))


def _call(
    key: str, inputs: Sequence[Tensor], indices: Sequence[Tensor] | None, start: Tensor | None,
    param_count: int,
) -> Solution:  # fmt: skip
    """AOTInductor passes None for an empty list."""
    return find_solver[0](key)(inputs[:param_count], indices or [], inputs[param_count:], start)


def _outputs(solution: Solution, cost_count: int, dtype: torch.dtype) -> tuple[Tensor, ...]:
    objective = solution._objective if cost_count else solution.z[..., :0]
    numbers = (x.to(dtype, copy=True) for x in (solution.z, objective, solution.residual))
    counts = solution.status, solution.iterations, solution._certificate, solution._doubts
    return *(x.contiguous() for x in numbers), *(x.clone() for x in counts)


@hidden_from_dynamo
def _solve(
    key: str, inputs: Sequence[Tensor], indices: Sequence[Tensor], start: Tensor | None,
    param_count: int, wanted: Sequence[int], size: int, cost_count: int, dtype: torch.dtype,
) -> tuple[Tensor, ...]:  # fmt: skip
    kept = _run(key, inputs, indices, start, param_count, wanted)
    memory = np.zeros(1, np.uint8)
    receipt = torch.from_numpy(memory)
    if wanted:
        _kept[receipt.data_ptr()] = kept
        weakref.finalize(memory, _kept.pop, receipt.data_ptr(), None)
    return *map(Tensor.detach, _outputs(kept.solution, cost_count, dtype)), receipt


def _solve_shapes(
    key: str, inputs: Sequence[Tensor], indices: Sequence[Tensor], start: Tensor | None,
    param_count: int, wanted: Sequence[int], size: int, cost_count: int, dtype: torch.dtype,
) -> tuple[Tensor, ...]:  # fmt: skip
    batched = [*inputs[:param_count], *([] if start is None else [start])]
    batch = torch.broadcast_shapes((), *(x.shape[:-1] for x in batched))
    empty = functools.partial(torch.empty, device=inputs[0].device)
    numbers = (empty((*batch, *own), dtype=dtype) for own in ((size,), (cost_count,), ()))
    counts = (empty(batch, dtype=torch.int64) for _ in range(4))
    return *numbers, *counts, torch.empty(1, dtype=torch.uint8, device="cpu")


@hidden_from_dynamo
def _backward(
    key: str, inputs: Sequence[Tensor], indices: Sequence[Tensor], start: Tensor | None,
    param_count: int, wanted: Sequence[int], receipt: Tensor, grad_z: Tensor,
    grad_objective: Tensor | None,
) -> list[Tensor]:  # fmt: skip
    kept = _kept.get(receipt.data_ptr())
    is_found = kept and kept.key == key and all(kept.leaves[k].requires_grad for k in wanted)
    if not (kept and is_found and all(map(is_same, inputs, kept.leaves))):
        kept = _run(key, inputs, indices, start, param_count, wanted)
    outputs, weights = [kept.solution.z], [grad_z]
    # A compiled graph passes zeros for a result that the loss does not read.
    if grad_objective is not None and grad_objective.any():
        outputs.append(kept.solution._objective)
        weights.append(grad_objective)
    leaves = [kept.leaves[k] for k in wanted]
    if not outputs[0].requires_grad:
        return [x.new_zeros(x.shape) for x in leaves]
    with as_at_top_level():
        weights = [w.to(x.dtype) for w, x in zip(weights, outputs, strict=True)]
        found = torch.autograd.grad(
            outputs, leaves, weights, retain_graph=True, materialize_grads=True
        )
    return [x.clone(memory_format=torch.contiguous_format) for x in found]


def _backward_shapes(
    key: str, inputs: Sequence[Tensor], indices: Sequence[Tensor], start: Tensor | None,
    param_count: int, wanted: Sequence[int], *_: Tensor | None,
) -> list[Tensor]:  # fmt: skip
    return [inputs[k].new_empty(inputs[k].shape) for k in wanted]


class _Differentiated(torch.autograd.Function):
    """`inputs` repeats the operator's, since autograd does not look into lists."""

    @staticmethod
    def forward(ctx: Any, arguments: tuple[Any, ...], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.key, _, indices, start, ctx.param_count = arguments[:5]
        with below_autograd():
            outputs = solve_operator(*arguments)
        ctx.mark_non_differentiable(*outputs[2:])
        ctx.save_for_backward(outputs[-1], start, *inputs, *indices)
        return tuple(outputs)

    @staticmethod
    def backward(
        ctx: Any, grad_z: Tensor, grad_objective: Tensor, *_: Tensor
    ) -> tuple[Tensor | None, ...]:
        if any(is_legacy_batched(x) or is_transformed(x) for x in (grad_z, grad_objective)):
            raise NotImplementedError(
                "A compiled or exported MCPLayer cannot take batched gradients, as vectorize=True "
                "and is_grads_batched=True give. Use torch.func.jacrev on an exported one."
            )
        receipt, start, *tensors = ctx.saved_tensors
        count = len(ctx.needs_input_grad) - 1
        wanted = [k for k in range(count) if ctx.needs_input_grad[1 + k]]
        given = ctx.key, tensors[:count], tensors[count:], start, ctx.param_count
        found = backward_operator(*given, wanted, receipt, grad_z, grad_objective)
        gradients = dict(zip(wanted, found, strict=True))
        return None, *map(gradients.get, range(count))


def _solve_under_autograd(*arguments: Any) -> tuple[Tensor, ...]:
    inputs = arguments[1]
    if any(map(is_transformed, inputs)):
        return _solve_as_a_layer(*arguments)
    if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
        return _Differentiated.apply(arguments, *inputs)
    with below_autograd():
        return solve_operator(*arguments)


def _solve_under_transforms(*arguments: Any) -> tuple[Tensor, ...]:
    _, inputs, _, start = arguments[:4]
    if any(is_transformed(x) for x in (*inputs, start) if x is not None):
        return _solve_as_a_layer(*arguments)
    with outside_transforms():
        return solve_operator(*arguments)


@hidden_from_dynamo
def _solve_as_a_layer(
    key: str, inputs: Sequence[Tensor], indices: Sequence[Tensor], start: Tensor | None,
    param_count: int, wanted: Sequence[int], size: int, cost_count: int, dtype: torch.dtype,
) -> tuple[Tensor, ...]:  # fmt: skip
    if any(is_fake(torch.func.debug_unwrap(x)) for x in inputs):
        raise NotImplementedError(
            "torch.func and forward mode cannot go through an MCPLayer inside one graph. Apply "
            "them outside it, or compile without fullgraph=True."
        )
    refuse_recording()
    solution = _call(key, inputs, indices, start, param_count)
    return *_outputs(solution, cost_count, dtype), torch.zeros(1, dtype=torch.uint8, device="cpu")


def _refuse_second_order(ctx: object, *_: object) -> None:
    raise RuntimeError(
        "A compiled or exported MCPLayer has only a first derivative under torch.autograd. Call "
        "the layer itself, or use torch.func on an exported one."
    )


_library.impl("solve", _solve, "CompositeExplicitAutograd")
_library.impl("solve", _solve_under_autograd, "Autograd")
_library.impl("solve", _solve_under_transforms, "FuncTorchDynamicLayerFrontMode")
_library.impl("solve_backward", _backward, "CompositeExplicitAutograd")
torch.library.register_fake("torch_mcp::solve", _solve_shapes, lib=_library)
torch.library.register_fake("torch_mcp::solve_backward", _backward_shapes, lib=_library)
torch.library.register_autograd("torch_mcp::solve_backward", _refuse_second_order, lib=_library)
