"""A routine as machine code on lanes. It takes the three buffers and the stores' addresses."""

from ...compiler.ir._kernels import POOL
from ...compiler.tapes._routine import Block, Buffer, Routine
from ...kernels import _ir as ir
from ...kernels._llvm import print_llvm
from ...kernels._operators import constant, convert, load, offset
from ..native._code import Code, link
from ..native._intrinsics import FLOATS, LANES, ROWS, WORD
from ..native._llvm import Effort
from ..native._target import HAS_AVX512, TARGET, TILE, WIDTH
from ._instructions import write_block
from ._loops import Registers, Stores, write_loop

_MOST_OPTIMIZED = 20_000  # statements, on more of which LLVM would take several seconds
BUFFERS = tuple(ir.Variable(buffer.name, ROWS) for buffer in Buffer)
_OWN_REGISTERS = Registers(WIDTH, sums=24 if HAS_AVX512 else 12, tile=TILE)


def link_routine(routine: Routine) -> Code:
    length = sum(len(block.statements) for block in routine.blocks)
    effort = Effort.STRAIGHT if length <= _MOST_OPTIMIZED else Effort.QUICK
    return link(routine, lambda: _print_routine(routine), effort)


def _print_routine(routine: Routine) -> str:
    """Its last argument has the address of the pool, and then of each store."""
    addresses = ir.Variable("stores", ir.Pointer(WORD))
    body = write_routine(
        routine, lambda k: convert(load(addresses, constant(k - POOL)), FLOATS), _OWN_REGISTERS
    )
    entry = ir.Function("routine", (*BUFFERS, addresses), (), body)
    return print_llvm(entry, WIDTH, TARGET.has_fma)


def write_routine(routine: Routine, stores: Stores, registers: Registers) -> ir.Body:
    """The body of a function of the `BUFFERS`."""
    body: ir.Body = []
    for step in routine.steps:
        if isinstance(step, Block):
            body.append(ir.Call(_block_function(step), BUFFERS, ()))
        else:
            body += write_loop(step, BUFFERS[Buffer.SCRATCH], stores, registers)
    return [*body, ir.Return(())]


def _block_function(block: Block) -> ir.Function:
    row = ir.Variable("row", WORD)
    rows = [ir.Variable(f"{x.name}.rows", ROWS) for x in BUFFERS]
    first = row if block.width > 1 else constant(0)
    body: ir.Body = [
        *(
            ir.Assign(x, offset(y, first), is_final=True)
            for x, y in zip(rows, BUFFERS, strict=True)
        ),
        *write_block(block, LANES, lambda buffer, k: (rows[buffer], constant(k))),
    ]
    if block.width > 1:
        body = [ir.For(row, constant(0), constant(block.width), constant(1), body)]
    return ir.Function("block", BUFFERS, (), [*body, ir.Return(())], is_long=True)
