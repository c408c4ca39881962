"""Every use of a private part of PyTorch. Where a release lacks one, a public route stands in, or
the feature that needs it raises an error that says so.
"""

import contextlib
import operator
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd import forward_ad

from ._lookup import find, lacking, require

if TYPE_CHECKING:
    from torch._ops import OpOverload as OpOverload
else:
    OpOverload = require("torch._ops.OpOverload", "to trace problems")
TorchDispatchMode = require("torch.utils._python_dispatch.TorchDispatchMode", "to trace problems")
pytree = require("torch.utils._pytree", "to return solutions")

_PATHS = {
    "disable_transforms": "torch._C._DisableFuncTorch",
    "suspend_transforms": "torch._functorch.pyfunctorch.temporarily_clear_interpreter_stack",
    "are_transforms_active": "torch._C._are_functorch_transforms_active",
    "is_wrapped": "torch._C._functorch.is_functorch_wrapped_tensor",
    "is_legacy_batched": "torch._C._functorch.is_legacy_batchedtensor",
    "batch_dimension": "torch._C._functorch.maybe_get_bdim",
    "enable_forward_mode": "torch.autograd.forward_ad._set_fwd_grad_enabled",
    "disable_modes": "torch.utils._python_dispatch._disable_current_modes",
    "force_keys": "torch._C._ForceDispatchKeyGuard",
    "included_keys": "torch._C._dispatch_tls_local_include_set",
    "excluded_keys": "torch._C._dispatch_tls_local_exclude_set",
    "decompositions": "torch._decomp.decomposition_table",
    "fake_mode": "torch._guards.detect_fake_mode",
    "dispatch_mode": "torch._C._get_dispatch_mode",
    "proxy_key": "torch._C._TorchDispatchModeKey.PROXY",
    "below_autograd": "torch._C._AutoDispatchBelowAutograd",
    "collations": "torch.utils.data._utils.collate.default_collate_fn_map",
}
F = TypeVar("F", bound=Callable[..., object])
PLAIN, AUTOGRAD, TRANSFORMED = range(3)
_requires_grad = operator.attrgetter("requires_grad")
_found = {name: find(path) for name, path in _PATHS.items()}


def _needed(name: str, purpose: str) -> Any:
    if _found[name] is None:
        raise NotImplementedError(lacking(_PATHS[name], purpose))
    return _found[name]


def _is_wrapped(tensor: Tensor) -> bool:
    if ask := _found["is_wrapped"]:
        return ask(tensor)
    return torch.func.debug_unwrap(tensor, recurse=False) is not tensor


def _wraps_new_tensors() -> bool:
    """True inside `grad` and `jvp`. `vmap` leaves alone what has no batch dimension."""
    return _is_wrapped(torch.empty(0))


def is_transformed(tensor: Tensor) -> bool:
    """Whether the tensor belongs to a `torch.func` transform or carries a tangent."""
    return _is_wrapped(tensor) or _has_tangent(tensor)


def is_batched(tensor: Tensor) -> bool:
    """Whether some `vmap` gives it several values, so that Python cannot branch on them."""
    return _is_wrapped(tensor) and torch.func.debug_unwrap(tensor).ndim > tensor.ndim


def is_traced() -> bool:
    """By `torch.compile` or `torch.export`. `is_compiling` alone is true in every thread."""
    if torch.compiler.is_dynamo_compiling():
        return True
    ask = _found["fake_mode"]
    return torch.compiler.is_compiling() and (ask is None or ask() is not None)


def is_recorded() -> bool:
    """By `make_fx` or `torch.jit.trace`, which see PyTorch's operations and miss our kernels."""
    ask, key = _found["dispatch_mode"], _found["proxy_key"]
    return torch.jit.is_tracing() or (ask is not None and key is not None and ask(key) is not None)


def hidden_from_dynamo(function: F) -> F:
    """Under `torch.func`, dynamo gives up on a model's frame, and then tries each that it calls."""
    if frames := find("torch._C._dynamo.eval_frame"):
        with contextlib.suppress(AttributeError):
            skip = frames._FrameAction.SKIP
            frames.set_code_exec_strategy(function.__code__, frames._FrameExecStrategy(skip, skip))
    return function


def is_forward_mode_open() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0


def _has_tangent(tensor: Tensor) -> bool:
    is_open = is_forward_mode_open() and tensor.layout == torch.strided
    return is_open and forward_ad.unpack_dual(tensor).tangent is not None


def derivative_mode(tensors: Sequence[Tensor]) -> int:
    """PLAIN if a call on these needs no derivative, and otherwise who may ask for one."""
    is_active, is_wrapped = _found["are_transforms_active"], _found["is_wrapped"] or _is_wrapped
    if (is_active or _wraps_new_tensors)() or any(map(is_wrapped, tensors)):
        return TRANSFORMED
    if torch.is_grad_enabled() and any(map(_requires_grad, tensors)):
        return AUTOGRAD
    return AUTOGRAD if is_forward_mode_open() and any(map(_has_tangent, tensors)) else PLAIN


def bare_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """Its `apply`, less the Python that looks for `torch.func`: for calls in AUTOGRAD mode."""
    inherited = super(torch.autograd.Function, function)
    return getattr(inherited, "apply", function.apply)


def has_forward_hooks(module: torch.nn.Module) -> bool:
    return any(getattr(module, name, None) for name in ("_forward_pre_hooks", "_forward_hooks"))


def is_legacy_batched(tensor: Tensor) -> bool:
    """Whether it belongs to the older `vmap`, behind `is_grads_batched` and `vectorize=True`."""
    if ask := _found["is_legacy_batched"]:
        return ask(tensor)
    try:
        tensor.untyped_storage()
    except RuntimeError:
        return not _is_wrapped(tensor)
    return False


def outside_transforms() -> AbstractContextManager[object]:
    """A context in which `torch.func` wraps no result, so that it can be read or kept."""
    if _found["disable_transforms"] is None and not _wraps_new_tensors():
        return contextlib.nullcontext()
    return _needed("disable_transforms", "to do this inside torch.func")()


def transforms_suspended() -> AbstractContextManager[object]:
    """As `outside_transforms`, for work that may open transforms of its own."""
    if _found["suspend_transforms"] is None and not _wraps_new_tensors():
        return contextlib.nullcontext()
    return _needed("suspend_transforms", "to report a failure inside torch.func")()


def outside_modes() -> AbstractContextManager[object]:
    """A context whose operations the tracer does not see."""
    return _needed("disable_modes", "for a problem that captures a sparse tensor")()


def below_autograd() -> AbstractContextManager[object]:
    return _needed("below_autograd", "for a layer in one graph")()


def forward_mode() -> AbstractContextManager[object]:
    return _needed("enable_forward_mode", "for derivatives in forward mode")(True)


def plain_copy(tensor: Tensor) -> Tensor:
    """The values of a transformed tensor (of its first member, under `vmap`)."""
    with outside_transforms():
        while _is_wrapped(tensor):
            inner = torch.func.debug_unwrap(tensor, recurse=False)
            if inner.ndim > tensor.ndim:
                dim = _needed("batch_dimension", "to vmap over a captured tensor")(tensor)
                inner = inner.select(dim, 0)
            tensor = inner
        return tensor.detach().clone()


def as_list(constant: Tensor) -> Any:
    """Inside a transform of `torch.func`, even a constant has no memory of its own to read."""
    with outside_transforms():
        return plain_copy(constant).tolist()


def as_array(constant: Tensor) -> NDArray[np.int64]:
    """`as_list`, for indices or a mask."""
    return np.array(as_list(constant), np.int64).reshape(constant.shape)


def may_import_dynamo() -> bool:
    """PyTorch 2.8's `torch.func.grad` does, and the import breaks inside `functionalize`."""
    return torch.__version__ < "2.9" and "torch._dynamo" not in sys.modules


def decompositions() -> Mapping[object, Callable[..., Tensor | Sequence[Tensor]]]:
    """Operations in terms of simpler ones. Without them, fewer problems get a tape."""
    return _found["decompositions"] or {}


def register_collation(kind: type, collate: Callable[..., object]) -> None:
    """Without that table, `default_collate` refuses the kind and says so."""
    if _found["collations"] is not None:
        _found["collations"][kind] = collate


def overload_name(op: Callable[..., object]) -> str:
    return op.__name__.partition(".")[2]


def writes_in_place(op: OpOverload) -> bool:
    by_name = op.overloadpacket.__name__.endswith("_") or "out" in overload_name(op)
    return getattr(getattr(op, "_schema", None), "is_mutable", by_name)


def pure_signature(op: object) -> tuple[bool, bool] | None:
    """Of an operation that writes to no argument: whether it takes a tensor, and gives one."""
    if (schema := getattr(op, "_schema", None)) is None or schema.is_mutable:
        return None
    takes, gives = (
        any("Tensor" in str(x.type) for x in side) for side in (schema.arguments, schema.returns)
    )
    return takes, gives


def may_break_graph() -> bool:
    """While dynamo traces: whether it may end the graph here, as it may without `fullgraph`."""
    translator = find("torch._dynamo.symbolic_convert.InstructionTranslator")
    with contextlib.suppress(AttributeError):
        state = translator.current_tx()
        return not (
            state.one_graph or state.export or getattr(state, "error_on_graph_break", False)
        )
    return False


def is_fake(tensor: Tensor) -> bool:
    """Whether it has no values, as while `torch.export` traces."""
    return hasattr(tensor, "fake_mode")


def real_tensor(fake: Any) -> Tensor | None:
    """The one that it stands for, unless it was computed in the trace."""
    try:
        converter = fake.fake_mode.fake_tensor_converter.meta_converter
        numbers, fakes = converter.describer.lookup_tensor, converter.tensor_memo
    except AttributeError:
        raise NotImplementedError(lacking("FakeTensorConverter", "to export a layer")) from None
    return next((real for real, k in list(numbers.items()) if fakes.get(k) is fake), None)


def stand_in_for(real: Tensor) -> Tensor:
    """The fake that an export has put in a weight's place in its module, or else the weight."""
    mode = _needed("fake_mode", "to export a layer")()
    converter = mode.fake_tensor_converter.meta_converter
    return converter.tensor_memo.get(converter.describer.lookup_tensor.get(real), real)


def outside_fx() -> AbstractContextManager[object]:
    """`torch.export` patches `nn.Module` for every thread. In this context it has not."""
    revert = find("torch.fx._symbolic_trace._maybe_revert_all_patches")
    return revert() if revert else contextlib.nullcontext()


def constant_in_graphs(function: F) -> F:
    """`torch.compiler.assume_constant_result`, less its import of dynamo, which takes seconds."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


_USUAL_KEYS = [_found[name] and _found[name]() for name in ("included_keys", "excluded_keys")]


@contextlib.contextmanager
def as_at_top_level() -> Iterator[None]:
    """Inside an operator, the dispatcher has switched off autograd and perhaps `torch.func`."""
    can_force = _found["force_keys"] and all(keys is not None for keys in _USUAL_KEYS)
    keys = _found["force_keys"](*_USUAL_KEYS) if can_force else contextlib.nullcontext()
    with keys, torch.inference_mode(False):
        yield
