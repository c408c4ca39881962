"""The kernels of a routine, as LLVM IR."""

import math
from typing import Any

from llvmlite import ir

from ...compiler.ir._kernels import COMPUTED, POOL, Jacobi, Matrix, Shuffle, Table
from ...compiler.tapes._routine import Loop
from ..native._builder import INT32, INT64, VECTOR, counted, llvm, load, splat, store
from ..native._target import HAS_AVX512, TILE, WIDTH
from ._matrices import elimination_kernel, rotation_kernel
from ._signatures import NUMBERS, ROWS, declare


def write_loop(builder: ir.IRBuilder, loop: Loop, scratch: Any, stores: Any) -> None:
    kernel = loop.kernel
    sources, results = ([builder.gep(scratch, [INT64(row)]) for row in rows] for rows in loop[1:])
    if isinstance(kernel, Matrix | Table):
        if kernel.store != COMPUTED:
            scratch = builder.load(builder.gep(stores, [INT64(kernel.store - POOL)]))
        first = builder.gep(scratch, [INT64(kernel.offset)])
    if isinstance(kernel, Matrix):
        calls = -(-len(sources) // TILE)
        for k in range(calls):
            function = _product_kernel(builder.module, kernel, len(sources[k::calls]))
            builder.call(function, [first, *sources[k::calls], *results[k::calls]])
        return
    for source, result in zip(sources, results, strict=True):
        if isinstance(kernel, Table):
            store(builder, result, INT64(0), _read(builder, kernel, first, source))
        elif isinstance(kernel, Shuffle):
            _shuffle(builder, kernel, source, result)
        elif isinstance(kernel, Jacobi):
            builder.call(rotation_kernel(builder.module, kernel), [source])
        else:
            builder.call(elimination_kernel(builder.module, kernel), [source])


def _read(builder: ir.IRBuilder, table: Table, first: Any, source: Any) -> Any:
    found = load(builder, source, INT64(0))
    low, high, nan = (VECTOR([float(x)] * WIDTH) for x in (0, table.length, math.nan))
    limits = builder.fcmp_ordered(">=", found, low), builder.fcmp_ordered("<", found, high)
    is_inside = builder.and_(*limits)
    places = builder.fptosi(builder.select(is_inside, found, low), ir.VectorType(INT32, WIDTH))
    for lane in map(INT32, range(WIDTH)):
        entry = builder.load(builder.gep(first, [builder.extract_element(places, lane)]))
        found = builder.insert_element(found, entry, lane)
    return builder.select(is_inside, found, nan)


def _shuffle(builder: ir.IRBuilder, shuffle: Shuffle, source: Any, result: Any) -> None:
    kind, module = ir.ArrayType(INT32, len(shuffle.positions)), builder.module
    positions = ir.GlobalVariable(module, kind, module.get_unique_name("positions"))
    positions.linkage, positions.global_constant = "internal", True
    positions.initializer = kind(list(shuffle.positions))
    with counted(builder, INT64(0), INT64(kind.count)) as k:
        position = builder.sext(builder.load(builder.gep(positions, [INT64(0), k])), INT64)
        store(builder, result, k, load(builder, source, position))


def _tile_height(matrix: Matrix, count: int) -> int:
    """As many rows as have registers for their sums, and then no more than tile the matrix."""
    most = (24 if HAS_AVX512 else 12) // count
    if abs(matrix.row_stride) > 1:  # rows a power of two apart share the cache's eight ways
        most = min(most, 8)
    return math.ceil(matrix.rows / math.ceil(matrix.rows / most))


def _product_kernel(module: Any, matrix: Matrix, count: int) -> Any:
    """A matrix times `count` vectors, in tiles of rows. The last tile may overlap the one before.

    Each sum runs in the order of the columns, whatever the tile, and so rounds the same way.
    """
    name = "product." + ".".join(map(str, (matrix.store == COMPUTED, *matrix[2:], count)))
    if name in module.globals:
        return module.globals[name]
    function = declare(
        module, name, [ROWS if matrix.store == COMPUTED else NUMBERS, *[ROWS] * 2 * count]
    )
    function.linkage = "internal"
    (entries, *vectors), height = function.args, _tile_height(matrix, count)
    builder, last = ir.IRBuilder(function.append_basic_block()), INT64(matrix.rows - height)
    with counted(builder, INT64(0), INT64(matrix.rows), height) as row:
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
        entry = builder.load(builder.gep(top, [INT64(r * matrix.row_stride)]))
        entry = entry if matrix.store == COMPUTED else splat(builder, entry)
        for factor in factors:
            sums.append(llvm("fmuladd")(builder, entry, factor, partial[len(sums)]))
    following = builder.add(column, INT64(1))
    for value, updated in zip([column, *partial], [following, *sums], strict=True):
        value.add_incoming(value.type(None), before)
        value.add_incoming(updated, loop)
    builder.cbranch(builder.icmp_signed("<", following, INT64(matrix.columns)), loop, after)
    builder.position_at_end(after)
    return sums
