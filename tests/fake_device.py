"""A strict stand-in for a CUDA device, whose memory is the host's.

Its tensors are plain `torch.Tensor`s of PyTorch's device type "lazy", for which one Python kernel
serves every operation: it checks the devices as CUDA would, and runs the CPU's kernel on the same
memory. That kernel lies below autograd and `torch.func`, which therefore work as on any device.
It has no sparse tensors, no pinned memory and no streams.
"""

import contextlib
import functools
import weakref
from unittest import mock

import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_mcp.backends import _device

aten = torch.ops.aten
CPU = torch.device("cpu")
DEVICE = torch.device("lazy", 0)
STREAM = 77
MEMORY = 2**35

_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_INDEXING = aten.index, aten._index_put_impl_
# `torch.tensor` calls these past any dispatch mode, and PyTorch then finds only kernels by name.
_BESIDE_MODES = aten.empty.memory_format, aten.empty_strided.default, aten._copy_from.default
# The host must wait for these, to learn the shape of the result.
_DATA_DEPENDENT = (
    aten.nonzero,
    aten.masked_select,
    aten.bincount,
    aten.repeat_interleave,
    aten._unique,
    aten._unique2,
    aten.unique_dim,
    aten.unique_consecutive,
)


class _Seed(torch.Tensor):
    """Only a subclass can be put on a device that has no allocator. Its views are plain."""

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        raise NotImplementedError(op)


class FakeDevice:
    """`waits` counts the reads that would synchronise, each download included. `downloads` and
    `uploads` list the elements of each copy to and from the host. `draws` counts the operations
    that drew random numbers on the device.
    """

    def __init__(self):
        self.device = DEVICE
        self._storages = weakref.WeakSet()
        self.draws = 0
        self.reset()

    def reset(self):
        self.waits = 0
        self.downloads = []
        self.uploads = []

    def owns(self, address):
        """Whether it lies in the memory of a live tensor of this device."""
        return any(0 <= address - x.data_ptr() < x.nbytes() for x in self._storages)

    def ranges(self):
        """The start and the stop of each live tensor's memory."""
        return sorted(
            {(x.data_ptr(), x.data_ptr() + x.nbytes()) for x in self._storages if x.nbytes()}
        )

    def run(self, op, *args, **kwargs):
        if op is aten._copy_from.default:
            return self._copy(*args[:2])
        if op.overloadpacket is aten.set_ and args[1:] and torch.is_storage(args[1]):
            return op.redispatch(_CPU_KERNEL, *args, **kwargs)
        if op is aten._efficientzerotensor.default:  # forward mode's zeros, which have no memory
            op = aten.zeros.default
        _check_devices(op, args, kwargs)
        tensors = [x for x in tree_leaves((args, kwargs)) if _is_on_device(x)]
        mirrors = {id(x): _on_host(x) for x in tensors}
        host_args, host_kwargs = tree_map_only(
            torch.Tensor, lambda x: mirrors.get(id(x), x), (args, kwargs)
        )
        if "device" in kwargs:
            host_kwargs["device"] = CPU
        with self._own_random_numbers(op):
            result = _callable(op, args)(*host_args, **host_kwargs)
        if op.overloadpacket in (aten.empty, aten.empty_strided):
            result.untyped_storage().fill_(255)  # NaN, so that reading it before writing shows
        self._count(op, args, result)

        known = {x.untyped_storage().host: x.untyped_storage() for x in tensors}
        for x in filter(_is_on_device, _written(op, args, kwargs)):  # it may have been resized
            self._point(x, mirrors[id(x)], known)
        originals = {id(mirrors[id(x)]): x for x in tensors}

        def on_device(host):
            if id(host) in originals:
                return originals[id(host)]
            is_inference = args[0].is_inference() if op.is_view else host.is_inference()
            return self._point(_blank(host.dtype, is_inference), host, known)

        return tree_map_only(torch.Tensor, on_device, result)

    def _copy(self, source, target):
        if target.is_cpu:
            self.waits += 1
            self.downloads.append(source.numel())
        elif source.is_cpu:
            self.uploads.append(source.numel())
        _on_host(target).copy_(_on_host(source))
        return target

    def _count(self, op, args, result):
        self.waits += _is_number(result) or op.overloadpacket in _DATA_DEPENDENT
        if op.overloadpacket in _INDEXING:
            indices = [x for x in args[1] if x is not None]
            self.uploads += [x.numel() for x in indices if x.is_cpu]
            is_fill = op.overloadpacket is aten._index_put_impl_ and _is_host_scalar(args[2])
            if not is_fill:
                self.waits += sum(x.dtype == torch.bool and not x.is_cpu for x in indices)

    def _point(self, tensor, host, known):
        """Make `tensor` a view of the memory of `host`. `known` maps storages to the device's."""
        memory = host.untyped_storage()
        storage = known.get(memory)
        if storage is None or storage.data_ptr() != memory.data_ptr():
            storage = torch._C._construct_storage_from_data_pointer(
                memory.data_ptr(), DEVICE, memory.nbytes()
            )
            storage.host = memory
            self._storages.add(storage)
        _copy_flags(host, tensor)
        return aten.set_.source_Storage_storage_offset.redispatch(
            _CPU_KERNEL, tensor, storage, host.storage_offset(), host.shape, host.stride()
        )

    @contextlib.contextmanager
    def _own_random_numbers(self, op):
        """A seed gives other numbers on a GPU, and drawing there leaves the host's alone."""
        is_random = torch.Tag.nondeterministic_seeded in op.tags
        with torch.random.fork_rng(devices=[]) if is_random else contextlib.nullcontext():
            if is_random:
                self.draws += 1
                torch.default_generator.manual_seed(2**20 + self.draws)
            yield


def _is_on_device(x):
    return isinstance(x, torch.Tensor) and x.device.type == DEVICE.type


def _is_number(x):
    return isinstance(x, int | float | complex)


def _is_host_scalar(x):
    return not isinstance(x, torch.Tensor) or (x.is_cpu and x.ndim == 0)


def _blank(dtype, is_inference):
    with torch.inference_mode(is_inference):
        seed = torch.Tensor._make_wrapper_subclass(_Seed, (0,), dtype=dtype, device=DEVICE)
        return aten.as_strided.default.redispatch(_CPU_KERNEL, seed, (0,), (1,))


def _on_host(x):
    if x.is_cpu:
        return x
    host = torch.empty(0, dtype=x.dtype, device=CPU)
    host.set_(x.untyped_storage().host, x.storage_offset(), x.shape, x.stride())
    _copy_flags(x, host)
    return host


def _copy_flags(source, target):
    torch._C._set_conj(target, source.is_conj())
    torch._C._set_neg(target, source.is_neg())


def _callable(op, args):
    """A number that PyTorch had made a tensor arrives as a number, which may need its overload."""
    formals = zip(op._schema.arguments, args, strict=False)
    has_number = any(str(formal.type) == "Tensor" and _is_number(x) for formal, x in formals)
    return op.overloadpacket if has_number else op


def _written(op, args, kwargs):
    formals = op._schema.arguments
    given = dict(zip((formal.name for formal in formals), args, strict=False)) | kwargs
    return tree_leaves([given.get(formal.name) for formal in formals if formal.is_write])


def _check_devices(op, args, kwargs):
    """The host may give only indices to `x[...]`, and single numbers that are not written to."""
    if op.overloadpacket in _INDEXING:
        strict = [args[0]]
        others = args[2:]
    else:
        strict = _written(op, args, kwargs)
        others = tree_leaves((args, kwargs))
    strays = [x for x in strict if isinstance(x, torch.Tensor) and x.is_cpu]
    strays += [x for x in others if not _is_on_device(x) and not _is_host_scalar(x)]
    if strays:
        raise RuntimeError(
            f"Expected all tensors to be on the same device, but {op} found {DEVICE} and a "
            f"tensor of shape {tuple(strays[0].shape)} on {strays[0].device}."
        )
    if any(isinstance(x, torch.Generator) for x in others):
        raise RuntimeError(f"Expected a generator of {DEVICE} for {op}, but found the host's.")


class _Autocast(torch.autocast):
    """PyTorch has none for this device, so its operations keep their dtypes."""

    def __init__(self, device_type, *args, **kwargs):
        super().__init__("cpu" if device_type == DEVICE.type else device_type, *args, **kwargs)


def _location(storage):
    """For `torch.save`. As on a machine with no GPU, `torch.load` then needs `map_location`."""
    return str(DEVICE) if storage.device == DEVICE else None


@contextlib.contextmanager
def installed():
    """Yields the `FakeDevice`, which the package takes for a GPU. Its tensors work only inside."""
    if torch.__version__ < "2.13":
        pytest.skip("the stand-in for a device needs PyTorch 2.13")
    fake = FakeDevice()
    answers = {
        "is_gpu": lambda device: device.type in ("cuda", DEVICE.type),
        "current_stream": lambda device: STREAM,
        "on_device": lambda device: contextlib.nullcontext(),
        "total_memory": lambda device: MEMORY,
    }
    stored = [*torch.serialization._package_registry, (99, _location, lambda *_: None)]
    with (
        torch.library._scoped_library("_", "IMPL") as every_operation,
        torch.library._scoped_library("aten", "IMPL") as by_name,
        mock.patch.object(torch.serialization, "_package_registry", stored),
        mock.patch.multiple(_device, **answers),
        mock.patch.object(torch, "autocast", _Autocast),
    ):
        every_operation.fallback(fake.run, "Lazy")
        for op in _BESIDE_MODES:
            by_name.impl(op, functools.partial(fake.run, op), "Lazy")
        for key in ("Conjugate", "Negative"):  # or resolving such a view would copy without end
            by_name.impl(aten._copy_from.default, torch.library.fallthrough_kernel, key)
        yield fake
