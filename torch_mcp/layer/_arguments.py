"""Checking a layer's arguments, and reading each as flat instances."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._checks import Shape, T
from ..backends._memory import memory_limit
from ..compat._pytorch import outside_transforms, plain_copy
from ..compiler.tracing._trace import CPU
from ..problems._base import Layout, Problem, as_float64, from_numpy, home
from ..problems._sparse import as_sparse_values
from ..results._solution import Solution

_SMALL = 1 << 20  # values, for which memory is never short
_COPIES = 4  # of one instance of a parameter, that tracing or a dense factorization holds


class Start(NamedTuple):
    """An `init` that has been read: z's leading entries, in which NaN asks for the guess."""

    z: Tensor
    is_whole: bool = False  # it should have them all
    slopes: Tensor | None = None  # as `Solution._slopes`
    is_cold: Tensor | None = None  # marks the instances that are solved as if there were no `init`


class Arguments(NamedTuple):
    values: dict[str, Tensor]  # each (*its batch dimensions, size), and float64 if on the CPU
    patterns: dict[str, Tensor]  # of the sparse ones, on the CPU
    dtype: torch.dtype | None  # None if no tensor has a floating type
    device: torch.device | None
    precision: float
    kinds: dict[str, torch.dtype]  # of those that came as booleans or integers


def read_arguments(problem: Problem, bound: Sequence[object]) -> Arguments:
    values, patterns, dtypes, devices = {}, {}, set(), {}
    typed: dict[str, torch.dtype] = {}  # the kinds of tensors, arrays and booleans
    plain: dict[str, torch.dtype] = {}  # and of Python's integers
    for (name, shape), given in zip(problem.params.items(), bound, strict=True):
        if (sparse := as_sparse_values(given)) is not None and name in problem._dense():
            rows, columns = _pattern(name, sparse.indices, tuple(sparse.shape), shape)
            given = sparse.values.new_zeros(*sparse.values.shape[:-1], math.prod(shape))
            places = (rows * shape[1] + columns).to(given.device)
            given = given.index_add(-1, places, sparse.values).unflatten(-1, shape)
        elif sparse is not None:
            patterns[name] = _pattern(name, sparse.indices, tuple(sparse.shape), shape)
            given, shape = sparse.values, (sparse.values.shape[-1],)
        if isinstance(given, (Tensor, np.ndarray)) and math.prod(given.shape) > _SMALL:
            _refuse_if_huge(name, given, shape)
        if isinstance(given, np.ndarray):
            given = from_numpy(name, given)
        if isinstance(given, Tensor):
            if given.is_complex():
                raise TypeError(f"{name} must be real, got {given.dtype}. Pass its real part.")
            devices[name] = given.device
            if given.is_floating_point():
                dtypes.add(given.dtype)
            elif sparse is None:
                typed[name] = torch.bool if given.dtype == torch.bool else torch.int64
        tensor = (
            given if isinstance(given, Tensor) and not given.is_cpu else as_float64(name, given)
        )
        if not isinstance(given, Tensor) and (kind := kind_of(given)):
            (typed if kind == torch.bool else plain)[name] = kind
        values[name] = flat_instances(name, tensor, shape)
    device = next(iter(devices.values()), None)
    if len(set(devices.values())) > 1 or (device is not None and device.type == "meta"):
        found = ", ".join(f"{name} is on {where}" for name, where in devices.items())
        raise ValueError(f"The parameters must be on one real device, but {found}. Move them.")
    dtype = functools.reduce(torch.promote_types, dtypes) if dtypes else None
    # Coarser types count as float32: a solve to their three digits would help nobody.
    precision = 2.0**-52 if dtypes <= {torch.float64} else 2.0**-23
    # Python's integers are often floats written short, so any others go first.
    return Arguments(values, patterns, dtype, device, precision, kinds=typed or plain)


def _refuse_if_huge(name: str, given: Tensor | NDArray[np.generic], shape: Shape) -> None:
    """Before any copy: an expanded tensor can be far larger than the memory that it takes."""
    is_ready = isinstance(given, Tensor) and given.dtype == torch.float64 and given.is_contiguous()
    needed = 8 * max(_COPIES * math.prod(shape), 0 if is_ready else math.prod(given.shape))
    limit = memory_limit(home(given) if isinstance(given, Tensor) else CPU)
    if needed > limit and given.shape[len(given.shape) - len(shape) :] == shape:
        raise MemoryError(
            f"{name} has shape {tuple(given.shape)}, and needs {needed / 2**30:,.1f} GB, above the "
            f"limit of {limit / 2**30:,.1f} GB. Pass a matrix that is mostly zeros as a sparse "
            "parameter, and what all instances share without a batch dimension."
        )


def flat_instances(name: str, tensor: Tensor, shape: Shape) -> Tensor:
    """`(*its batch dimensions, size)`, once its instances are known to have this shape."""
    batch_dims = tensor.ndim - len(shape)
    if batch_dims < 0 or tensor.shape[batch_dims:] != shape:
        raise ValueError(
            f"{name} must have shape {shape}, after any batch dimensions; "
            f"got {tuple(tensor.shape)}."
        )
    if len(shape) == 1:
        return tensor
    return tensor.reshape(*tensor.shape[:batch_dims], math.prod(shape))


def kind_of(given: object) -> torch.dtype | None:
    """Of a number, or nested lists of them, that is not a float."""
    if isinstance(given, (list, tuple)):
        first = kind_of(given[0]) if given else None
        return first if first and all(kind_of(item) == first for item in given) else None
    if isinstance(given, (bool, np.bool_)):
        return torch.bool
    return torch.int64 if isinstance(given, (int, np.integer)) else None


def bind(problem: Problem, args: Sequence[T], kwargs: Mapping[str, T]) -> Sequence[T]:
    """The arguments in the order of the problem's parameters."""
    if len(args) == len(problem.params) and not kwargs:
        return args
    names = list(problem.params)
    expected = (
        f"This problem takes {len(names)} parameter{'s' * (len(names) != 1)}: {', '.join(names)}."
    )
    if len(args) > len(names):
        raise TypeError(f"Got {len(args)} parameters. {expected}")
    for name in kwargs:
        if name not in names[len(args) :]:
            raise TypeError(
                f"Got {name!r} {'twice' if name in names else 'unexpectedly'}. {expected}"
            )
    if missing := [name for name in names[len(args) :] if name not in kwargs]:
        raise TypeError(f"Missing {', '.join(missing)}. {expected}")
    return [*args, *(kwargs[name] for name in names[len(args) :])]


def _pattern(name: str, indices: Tensor, found: Shape, shape: Shape) -> Tensor:
    if found != shape:
        raise ValueError(f"{name} must have shape {shape}, got a sparse matrix of shape {found}.")
    with outside_transforms(), torch.inference_mode(False):
        indices = plain_copy(indices).cpu().contiguous()
        array = indices.numpy()
    if array.size and (array.min() < 0 or (array.max(1) >= shape).any()):
        raise ValueError(
            f"The indices of {name} must lie within its shape {shape}, but run from "
            f"{array.min(1).tolist()} to {array.max(1).tolist()}."
        )
    return indices


def read_start(problem: Problem, layout: Layout, init: object) -> Tensor:
    """See `Start`."""
    if not isinstance(init, (Solution, Start)):
        return problem._flatten_start("init", init, layout, math.nan).detach()
    if init.z.shape[-1] != layout.size and (isinstance(init, Solution) or init.is_whole):
        raise ValueError(
            f"init is the solution of a problem with {init.z.shape[-1]} variables, and this "
            f"one has {layout.size}. Pass a solution of the same problem."
        )
    start = init if isinstance(init, Start) else Start(init._as_start(), slopes=init._slopes)
    if start.slopes is None or start.slopes.shape[-1] != 2 * layout.slope_count:
        return start.z
    is_unusable = start.z[..., :1].isnan()
    return torch.cat([start.z, start.slopes.where(~is_unusable, torch.nan)], -1)
