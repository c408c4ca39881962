"""Running LLVM, on several modules at once.

llvmlite takes one lock around every call. LLVM needs none for modules that each have a context and
a target machine of their own, so the two long calls go round that lock.
"""

import ctypes
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from enum import Enum, auto
from typing import TypeVar

from llvmlite import binding
from llvmlite.binding import ffi

from ...compiler.tracing._isolation import fulfil
from ._target import ROW_BYTES, TARGET

T = TypeVar("T")

# Some processors' own tuning schedules the code once more, which takes most of the time. Without
# an aligned stack each spilled register of AVX would straddle two cache lines.
_ATTRIBUTES = '"tune-cpu"="generic"' + f" alignstack({ROW_BYTES})" * TARGET.has("avx")
_MOST_AT_ONCE = 8  # each may take a few hundred MB
_compilers = threading.Semaphore(min(os.cpu_count() or 1, _MOST_AT_ONCE))
_pending: set[Future] = set()


class Effort(Enum):
    QUICK = auto()  # a fifth of the next one's time, for code that takes about twice as long
    STRAIGHT = auto()  # for code that is written as it should run
    LEAN = auto()  # inline and simplify, but leave loops as they are
    FULL = auto()  # unroll and vectorize them too


def in_background(work: Callable[[], T]) -> Future[T]:
    """An executor would refuse work once the main thread has returned."""

    def in_turn() -> T:
        with _compilers:
            return work()

    future: Future[T] = Future()
    threading.Thread(target=fulfil, args=(future, in_turn), name="torch_mcp compiler").start()
    _pending.add(future)
    future.add_done_callback(_pending.discard)
    return future


def finish_compiling() -> None:
    wait(_pending.copy())


if hasattr(os, "register_at_fork"):  # a child would wait for threads that it lacks
    os.register_at_fork(before=finish_compiling)


def compile_object(text: str, effort: Effort) -> bytes:
    text = text.replace(" nounwind\n", f" nounwind {_ATTRIBUTES}\n")
    machine = target_machine(0 if effort is Effort.QUICK else 2)
    module = binding.parse_assembly(text, binding.create_context())
    module.triple = TARGET.triple
    module.data_layout = str(machine.target_data)
    _optimize(module, machine, effort)
    return _emit(module, machine)


def target_machine(level: int) -> binding.TargetMachine:
    return binding.Target.from_triple(TARGET.triple).create_target_machine(
        TARGET.processor, TARGET.features, level, codemodel="jitdefault", jit=True
    )


def _optimize(module: binding.ModuleRef, machine: binding.TargetMachine, effort: Effort) -> None:
    is_full = effort is Effort.FULL
    options = binding.create_pipeline_tuning_options(speed_level=3 if is_full else 1)
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = is_full
    builder = binding.create_pass_builder(machine, options)
    if is_full or effort is Effort.LEAN:
        passes = builder.getModulePassManager()
    else:  # straight code needs only to have its variables taken off the stack
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_always_inliner_pass()
        passes.add_simplify_cfg_pass()
    ffi.lib.LLVMPY_RunNewModulePassManager._cfn(passes, module, builder)


def _emit(module: binding.ModuleRef, machine: binding.TargetMachine) -> bytes:
    with ffi.OutputString() as error:
        buffer = ffi.lib.LLVMPY_TargetMachineEmitToMemory._cfn(machine, module, True, error)
        if not buffer:
            raise RuntimeError(str(error))
    start = ffi.lib.LLVMPY_GetBufferStart(buffer)
    object_file = ctypes.string_at(start, ffi.lib.LLVMPY_GetBufferSize(buffer))
    ffi.lib.LLVMPY_DisposeMemoryBuffer(buffer)
    return object_file
