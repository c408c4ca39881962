"""A routine as an LLVM module, whose function takes the three buffers and the stores' addresses."""

from typing import Any

from llvmlite import ir

from ...compiler.tapes._routine import Block, Buffer, Routine
from ..native._builder import INT64, VECTOR, counted, load, store
from ..native._code import Code, link
from ..native._llvm import Effort
from ..native._target import WIDTH
from ._instructions import emit_instruction
from ._loops import write_loop
from ._signatures import NUMBERS, ROWS, declare

ENTRY = "routine"
_MOST_OPTIMIZED = 20_000  # statements, on more of which LLVM would take several seconds


def link_routine(routine: Routine) -> Code:
    length = sum(len(block.statements) for block in routine.blocks)
    effort = Effort.STRAIGHT if length <= _MOST_OPTIMIZED else Effort.QUICK
    return link(routine, lambda: str(write_module(routine)), effort)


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
        with counted(builder, INT64(0), INT64(block.width)) as place:
            _write_block(builder, block, [builder.gep(x, [place]) for x in function.args])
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
