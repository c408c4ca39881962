"""A routine as machine code on lanes. It takes the three buffers and the stores' addresses."""

from ...compiler.tapes._routine import Block, Buffer, Routine
from ...kernels import _ir as ir
from ...kernels._llvm import print_llvm
from ...kernels._operators import constant, offset
from ..native._code import Code, link
from ..native._intrinsics import LANES, ROWS, WORD
from ..native._llvm import Effort
from ..native._target import TARGET, WIDTH
from ._instructions import write_block
from ._loops import write_loop

_MOST_OPTIMIZED = 20_000  # statements, on more of which LLVM would take several seconds
_BUFFERS = tuple(ir.Variable(buffer.name, ROWS) for buffer in Buffer)


def link_routine(routine: Routine) -> Code:
    length = sum(len(block.statements) for block in routine.blocks)
    effort = Effort.STRAIGHT if length <= _MOST_OPTIMIZED else Effort.QUICK
    return link(routine, lambda: _print_routine(routine), effort)


def _print_routine(routine: Routine) -> str:
    stores = ir.Variable("stores", ir.Pointer(WORD))
    body: ir.Body = []
    for step in routine.steps:
        if isinstance(step, Block):
            body.append(ir.Call(_block_function(step), _BUFFERS, ()))
        else:
            body += write_loop(step, _BUFFERS[Buffer.SCRATCH], stores)
    entry = ir.Function("routine", (*_BUFFERS, stores), (), [*body, ir.Return(())])
    return print_llvm(entry, WIDTH, TARGET.has_fma)


def _block_function(block: Block) -> ir.Function:
    row = ir.Variable("row", WORD)
    rows = [ir.Variable(f"{x.name}.rows", ROWS) for x in _BUFFERS]
    first = row if block.width > 1 else constant(0)
    body: ir.Body = [
        *(
            ir.Assign(x, offset(y, first), is_final=True)
            for x, y in zip(rows, _BUFFERS, strict=True)
        ),
        *write_block(block, LANES, lambda buffer, k: (rows[buffer], constant(k))),
    ]
    if block.width > 1:
        body = [ir.For(row, constant(0), constant(block.width), constant(1), body)]
    return ir.Function("block", _BUFFERS, (), [*body, ir.Return(())])
