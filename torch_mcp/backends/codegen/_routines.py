"""A routine as an LLVM module, whose function takes the three buffers and the stores' addresses."""

from typing import Any

from llvmlite import ir

from ...compat._numba import cgutils
from ...compiler.tapes._routine import Block, Buffer, Routine
from ..native._lanes import INT64, VECTOR, WIDTH, load, store
from ._instructions import emit_instruction
from ._loops import write_loop
from ._signatures import NUMBERS, ROWS, declare

ENTRY = "routine"


def write_module(routine: Routine) -> Any:
    module = ir.Module()
    function = declare(module, ENTRY, [ROWS] * len(Buffer) + [NUMBERS.as_pointer()])
    *buffers, stores = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    for step in routine.steps:
        if isinstance(step, Block):
            builder.call(_block_function(module, step), buffers)
        else:
            write_loop(builder, step, buffers[Buffer.SCRATCH], stores)
    builder.ret_void()
    return module


def _block_function(module: Any, block: Block) -> Any:
    function = declare(module, module.get_unique_name("block"), [ROWS] * len(Buffer))
    function.linkage = "internal"
    for buffer in function.args:
        buffer.add_attribute("noalias")
    builder = ir.IRBuilder(function.append_basic_block())
    if block.width == 1:
        _write_block(builder, block, function.args)
    else:
        with cgutils.for_range(builder, INT64(block.width)) as loop:
            _write_block(builder, block, [builder.gep(x, [loop.index]) for x in function.args])
    builder.ret_void()
    return function


def _write_block(builder: ir.IRBuilder, block: Block, buffers: list[Any]) -> None:
    values: list[Any] = []
    angles: dict[int, Any] = {}
    for name, *rest in block.statements:
        if name == "constant":
            value = VECTOR([float.fromhex(rest[0])] * WIDTH)
        elif name == "load":
            value = load(builder, buffers[rest[0]], INT64(rest[1]))
        elif name == "store":
            store(builder, buffers[rest[0]], INT64(rest[1]), value := values[rest[2]])
        else:
            value = emit_instruction(builder, name, [values[j] for j in rest], angles)
        values.append(value)
