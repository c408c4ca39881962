"""Running a user's function in float64 on one device, whatever it captures or creates."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...compat._pytorch import outside_modes, outside_transforms
from ...problems._base import to_float64
from ...problems._sparse import SparseMatrix, as_sparse_values
from ._substitutes import substitute

T = TypeVar("T")

_NESTS = {list, tuple, dict}
_LOW_PRECISION = (torch.float32, torch.float16, torch.bfloat16)
_CASTS = (Tensor.float, Tensor.half, Tensor.bfloat16)
# These read the shape of their argument and none of its values.
SHAPE_ONLY = {
    "new_zeros", "new_ones", "new_full", "new_empty", "new_empty_strided",
    "zeros_like", "ones_like", "full_like", "empty_like",
}  # fmt: skip


def map_leaves(function: Callable[[Any], object], value: object) -> Any:
    """`tree_map` for the plain lists, tuples and dicts of an operation's arguments, but quick."""
    if type(value) is tuple or type(value) is list:
        items = [map_leaves(function, x) if type(x) in _NESTS else function(x) for x in value]
        return type(value)(items)
    if type(value) is dict:
        return {key: map_leaves(function, item) for key, item in value.items()} if value else {}
    return function(value)


def leaves_in(value: object, kind: type[T] | tuple[type[T], ...]) -> list[T]:
    """Those of one kind, in the order of `map_leaves`."""
    found: list[T] = []
    for item in value.values() if type(value) is dict else as_sequence(value):
        if type(item) in _NESTS:
            found += leaves_in(item, kind)
        elif isinstance(item, kind):
            found.append(item)
    return found


def as_sequence(result: T | Sequence[T]) -> Sequence[T]:
    """An operation's results, whether it has one or several."""
    return result if isinstance(result, tuple | list) else [cast(T, result)]


class Promotion(TorchFunctionMode):
    """Casts every floating tensor to float64, and swaps the tensors named in `stand_ins`."""

    def __init__(self, device: torch.device, stand_ins: Mapping[int, Tensor]) -> None:
        super().__init__()
        self.device, self.stand_ins = device, stand_ins
        self.sparse: dict[int, Tensor] = {}  # the captured sparse tensors that were met
        self.met_numpy = False
        self.stops_gradient = False  # so that a Lagrangian's Hessian may be unsymmetric
        self._twins: dict[int, tuple[Tensor, Tensor]] = {}

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        kwargs, asked = kwargs or {}, func
        if func in _CASTS:
            func = asked = Tensor.double
        elif func is torch.autograd.grad:  # see `gradients`
            kwargs = kwargs | {"create_graph": True}
        elif func is Tensor.tolist:
            return _read(args[0])
        elif func in (Tensor.numpy, Tensor.__array__):
            return np.array(_read(args[0]))
        elif func in (torch.tensor, torch.as_tensor) and not isinstance(args[0], Tensor):
            args = (map_leaves(_read, args[0]), *args[1:])
        func = substitute(func, args)
        promoted = map_leaves(self._promote, (args, kwargs))
        if leaves_in(promoted, SparseMatrix):
            return SparseMatrix.__torch_function__(asked, types, *promoted)
        met = leaves_in(promoted, Tensor)
        # A factory keeps its own dtype and is cast afterwards, so it rounds as it does in eager.
        result = func(*promoted[0], **promoted[1]) if met else func(*args, **kwargs)
        self.stops_gradient |= _stops_gradient(func, met, result)
        return self._cast(result) if isinstance(result, Tensor) else result

    def forget_casts(self) -> None:
        """One that was made two gradients deep cannot be used once those have been taken."""
        self._twins.clear()

    def _promote(self, item: object) -> object:
        self.met_numpy |= isinstance(item, np.ndarray | np.generic)
        if isinstance(item, torch.dtype):
            return torch.float64 if item in _LOW_PRECISION else item
        if isinstance(item, Tensor):
            item = self.stand_ins.get(id(item), item)
            return self._twin(item) if item.layout == torch.strided else self._as_matrix(item)
        return item

    def _twin(self, tensor: Tensor) -> Tensor:
        """One cast for each captured tensor, so that a write to it is seen by later reads."""
        if id(tensor) not in self._twins:
            if (twin := self._cast(tensor)) is tensor:
                return tensor
            self._twins[id(tensor)] = tensor, twin
        return self._twins[id(tensor)][1]

    def _cast(self, tensor: Tensor) -> Tensor:
        if tensor.dtype in _LOW_PRECISION:
            return to_float64(tensor, self.device)
        return tensor if tensor.device == self.device else tensor.to(self.device)

    def _as_matrix(self, tensor: Tensor) -> SparseMatrix:
        if tensor.requires_grad or tensor.ndim != 2:
            raise TypeError(
                f"The problem captures a sparse tensor of shape {tuple(tensor.shape)} that is "
                "batched or requires grad. Declare it in params and pass it to the layer."
            )
        self.sparse[id(tensor)] = tensor
        with outside_transforms(), outside_modes():
            matrix = as_sparse_values(tensor)
            assert matrix is not None
            rows, columns = self._cast(matrix.indices).clone()
            values = self._cast(matrix.values).clone()
        return SparseMatrix(rows, columns, values, matrix.shape)


def _stops_gradient(func: object, arguments: list[Tensor], result: object) -> bool:
    name = getattr(func, "__name__", "")
    if name == "register_hook":
        return True
    if name in SHAPE_ONLY or func is torch.autograd.grad:
        return False
    if name == "new_tensor":
        arguments = arguments[1:]
    elif name == "to" or name.endswith("_as"):  # the other tensor gives only its type or shape
        arguments = arguments[:1]
    first = result[0] if isinstance(result, tuple | list) and result else result
    is_plain = isinstance(first, Tensor) and first.is_floating_point() and not first.requires_grad
    return is_plain and (name == "detach_" or any(x.requires_grad for x in arguments))


def _read(item: object) -> object:
    """Values leave a tensor one `item()` at a time, which the recorder sees and can refuse."""
    if not isinstance(item, Tensor):
        return item
    return item.item() if item.ndim == 0 else [_read(row) for row in item.unbind()]
