"""A routine as an LLVM module, whose function takes the three buffers and the matrices' table."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

from ...compiler._routine import IDENTITY, POOL, Block, Buffer, Product, Routine
from ._instructions import ZERO, emit_instruction
from ._lanes import DOUBLE, INT64, VECTOR, WIDTH, has_avx512, llvm, load, splat, store

ENTRY = "routine"
_ROWS, _NUMBERS = VECTOR.as_pointer(), DOUBLE.as_pointer()


def write_module(routine: Routine) -> Any:
    module = ir.Module()
    function = _declare(module, ENTRY, [_ROWS] * len(Buffer) + [_NUMBERS.as_pointer()])
    *buffers, matrices = function.args
    for buffer in buffers:
        buffer.add_attribute("noalias")
    builder = ir.IRBuilder(function.append_basic_block())
    for step in routine.steps:
        if isinstance(step, Block) and step.width == 1:
            _write_block(builder, step, buffers)
        elif isinstance(step, Block):
            with cgutils.for_range(builder, INT64(step.width)) as loop:
                _write_block(builder, step, [builder.gep(rows, [loop.index]) for rows in buffers])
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


def _write_block(builder: Any, block: Block, buffers: list[Any]) -> None:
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


def _write_copies(builder: Any, product: Product, scratch: Any) -> None:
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


def _write_products(builder: Any, product: Product, scratch: Any, matrices: Any) -> None:
    matrix, count = product.matrix, len(product.sources)
    # The sums of a tile stay in registers.
    most_rows, most_vectors = (8, 3) if has_avx512() else (3, 2)
    height = most_rows if matrix.rows > most_rows // 2 else most_rows // 2
    base = builder.load(builder.gep(matrices, [INT64(matrix.store - POOL)]))
    described = [builder.gep(base, [INT64(matrix.offset)]), *map(INT64, matrix[2:])]
    calls = -(-count // most_vectors)
    for k in range(calls):
        rows = (*product.sources[k::calls], *product.results[k::calls])
        kernel = _product_kernel(builder.module, height, len(rows) // 2)
        builder.call(kernel, [*described, *(builder.gep(scratch, [INT64(row)]) for row in rows)])


def _product_kernel(module: Any, height: int, count: int) -> Any:
    """A matrix times `count` vectors, `height` rows at a time. Past the end, the last row repeats.

    Each sum runs in the order of the columns, whatever the tile, and so rounds the same way.
    """
    name = f"product.{height}x{count}"
    if name in module.globals:
        return module.globals[name]
    function = _declare(module, name, [_NUMBERS, *[INT64] * 4, *[_ROWS] * 2 * count])
    function.linkage = "internal"
    matrix, rows, columns, row_stride, column_stride, *vectors = function.args
    builder = ir.IRBuilder(function.append_basic_block())
    with cgutils.for_range_slice(builder, INT64(0), rows, INT64(height)) as (first, _):
        last = builder.sub(rows, INT64(1))
        tile = [builder.add(first, INT64(r)) for r in range(height)]
        tile = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in tile]
        starts = [builder.gep(matrix, [builder.mul(row, row_stride)]) for row in tile]
        before, loop, after = builder.block, *(builder.append_basic_block() for _ in range(2))
        builder.branch(loop)
        builder.position_at_end(loop)
        column, shift = builder.phi(INT64), builder.phi(INT64)
        sums = [[builder.phi(VECTOR) for _ in range(count)] for _ in tile]
        factors = [load(builder, source, column) for source in vectors[:count]]
        carried = [
            (column, INT64(0), builder.add(column, INT64(1))),
            (shift, INT64(0), builder.add(shift, column_stride)),
        ]
        for start, partial in zip(starts, sums, strict=True):
            entry = splat(builder, builder.load(builder.gep(start, [shift])))
            for factor, total in zip(factors, partial, strict=True):
                carried.append((total, ZERO, llvm("fmuladd")(builder, entry, factor, total)))
        for value, initial, following in carried:
            value.add_incoming(initial, before)
            value.add_incoming(following, loop)
        builder.cbranch(builder.icmp_signed("<", carried[0][2], columns), loop, after)
        builder.position_at_end(after)
        for k, (_, _, total) in enumerate(carried[2:]):
            store(builder, vectors[count + k % count], tile[k // count], total)
    builder.ret_void()
    return function
