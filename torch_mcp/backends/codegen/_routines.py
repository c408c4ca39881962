"""A routine as an LLVM module, whose function takes the three buffers and the matrices' table."""

import math
from typing import Any

from llvmlite import ir

from ...compat._numba import cgutils
from ...compiler.tapes._routine import IDENTITY, POOL, Block, Buffer, Matrix, Product, Routine
from ..native._lanes import DOUBLE, INT64, TILE, VECTOR, WIDTH, has_avx512, llvm, load, splat, store
from ._instructions import ZERO, emit_instruction

ENTRY = "routine"
_ROWS, _NUMBERS = VECTOR.as_pointer(), DOUBLE.as_pointer()


def write_module(routine: Routine) -> Any:
    module = ir.Module()
    function = _declare(module, ENTRY, [_ROWS] * len(Buffer) + [_NUMBERS.as_pointer()])
    *buffers, matrices = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    for step in routine.steps:
        if isinstance(step, Block):
            builder.call(_block_function(module, step), buffers)
        elif step.matrix.store == IDENTITY:
            _write_copies(builder, step, buffers[Buffer.SCRATCH])
        else:
            _write_products(builder, step, buffers[Buffer.SCRATCH], matrices)
    builder.ret_void()
    return module


def _declare(module: Any, name: str, arguments: list[Any]) -> Any:
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), name)
    function.attributes.add("nounwind")
    return function


def _block_function(module: Any, block: Block) -> Any:
    function = _declare(module, module.get_unique_name("block"), [_ROWS] * len(Buffer))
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


def _write_copies(builder: ir.IRBuilder, product: Product, scratch: Any) -> None:
    _, offset, rows, columns, _, _ = product.matrix
    first = min(max(-offset, 0), rows)
    last = max(min(columns - offset, rows), first)
    for source, result in zip(product.sources, product.results, strict=True):
        for start, stop, copies in ((0, first, False), (first, last, True), (last, rows, False)):
            if start < stop:
                with cgutils.for_range(builder, INT64(stop), INT64(start)) as loop:
                    read = builder.add(loop.index, INT64(source + offset))
                    value = load(builder, scratch, read) if copies else ZERO
                    store(builder, scratch, builder.add(loop.index, INT64(result)), value)


def _write_products(builder: ir.IRBuilder, product: Product, scratch: Any, matrices: Any) -> None:
    matrix = product.matrix
    base = builder.load(builder.gep(matrices, [INT64(matrix.store - POOL)]))
    calls = -(-len(product.sources) // TILE)
    for k in range(calls):
        rows = (*product.sources[k::calls], *product.results[k::calls])
        kernel = _product_kernel(builder.module, matrix, len(rows) // 2)
        vectors = (builder.gep(scratch, [INT64(row)]) for row in rows)
        builder.call(kernel, [builder.gep(base, [INT64(matrix.offset)]), *vectors])


def _tile_height(matrix: Matrix, count: int) -> int:
    """As many rows as have registers for their sums, and then no more than tile the matrix."""
    most = (24 if has_avx512() else 6) // count
    if abs(matrix.row_stride) > 1:  # rows a power of two apart share the cache's eight ways
        most = min(most, 8)
    return math.ceil(matrix.rows / math.ceil(matrix.rows / most))


def _product_kernel(module: Any, matrix: Matrix, count: int) -> Any:
    """A matrix times `count` vectors, in tiles of rows. The last tile may overlap the one before.

    Each sum runs in the order of the columns, whatever the tile, and so rounds the same way.
    """
    name = "product." + ".".join(map(str, (*matrix[2:], count)))
    if name in module.globals:
        return module.globals[name]
    function = _declare(module, name, [_NUMBERS, *[_ROWS] * 2 * count])
    function.linkage = "internal"
    (entries, *vectors), height = function.args, _tile_height(matrix, count)
    builder, last = ir.IRBuilder(function.append_basic_block()), INT64(matrix.rows - height)
    with cgutils.for_range_slice(builder, INT64(0), INT64(matrix.rows), INT64(height)) as (row, _):
        row = builder.select(builder.icmp_signed("<", row, last), row, last)
        corner = builder.gep(entries, [builder.mul(row, INT64(matrix.row_stride))])
        sums = _write_tile(builder, matrix, corner, vectors[:count], height)
        results = [builder.gep(vector, [row]) for vector in vectors[count:]]
        for k, total in enumerate(sums):
            store(builder, results[k % count], INT64(k // count), total)
    builder.ret_void()
    return function


def _write_tile(
    builder: ir.IRBuilder, matrix: Matrix, corner: Any, sources: list[Any], height: int
) -> list[Any]:
    """The loop over the columns. Returns the sums, row by row."""
    before, loop, after = builder.block, *(builder.append_basic_block() for _ in range(2))
    builder.branch(loop)
    builder.position_at_end(loop)
    column, partial = builder.phi(INT64), [builder.phi(VECTOR) for _ in sources * height]
    factors = [load(builder, source, column) for source in sources]
    top = builder.gep(corner, [builder.mul(column, INT64(matrix.column_stride))])
    sums: list[Any] = []
    for r in range(height):
        entry = splat(builder, builder.load(builder.gep(top, [INT64(r * matrix.row_stride)])))
        for factor in factors:
            sums.append(llvm("fmuladd")(builder, entry, factor, partial[len(sums)]))
    following = builder.add(column, INT64(1))
    for value, updated in zip([column, *partial], [following, *sums], strict=True):
        value.add_incoming(value.type(None), before)
        value.add_incoming(updated, loop)
    builder.cbranch(builder.icmp_signed("<", following, INT64(matrix.columns)), loop, after)
    builder.position_at_end(after)
    return sums
