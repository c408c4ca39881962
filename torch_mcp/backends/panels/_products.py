"""C -= A B', for matrices held by columns: by SciPy's BLAS on floats, and in tiles on lanes."""

from llvmlite import ir

from ...solver._arithmetic import inlined
from ..native._builder import DOUBLE, on_stack
from ..native._intrinsics import FLOATS, WORD, define
from ..native._lanes import Pointer, registers, rows_from
from ..native._strips import strip_length
from ..native._target import TILE
from ..native._workspace import NativeWorkspace

# OpenBLAS starts its own threads on a larger product, whatever PyTorch's thread count.
_MOST_PRODUCTS = 2**18
_MOST_DEPTH = 128


@inlined
def subtract_product(
    ws: NativeWorkspace,
    c: Pointer,
    c_height: int,
    a: Pointer,
    a_height: int,
    b: Pointer,
    shape: tuple[int, int, int],
) -> None:
    """`shape` has C's rows and columns, and A's columns. A height is the distance between a
    matrix's columns, which for B is its number of rows.
    """
    if strip_length(c) == 1:
        _in_tiles(c, c_height, a, a_height, b, shape)
    else:
        _by_blas(ws, c, c_height, a, a_height, b, shape)


def _by_blas(
    ws: NativeWorkspace,
    c: Pointer,
    c_height: int,
    a: Pointer,
    a_height: int,
    b: Pointer,
    shape: tuple[int, int, int],
) -> None:
    rows, columns, depth = shape
    for t in range(0, depth, _MOST_DEPTH):
        deep = min(_MOST_DEPTH, depth - t)
        step = max(_MOST_PRODUCTS // (columns * deep) // 32, 1) * 32
        for i in range(0, rows, step):
            left = rows_from(a, i + t * a_height)
            right = rows_from(b, t * columns)
            high = min(step, rows - i)
            _dgemm(ws.dgemm, high, columns, deep, left, a_height, right, rows_from(c, i), c_height)


def _dgemm(*arguments: int | Pointer) -> None:
    raise NotImplementedError


def _emit_dgemm(builder: ir.IRBuilder, address: ir.Value, *values: ir.Value) -> None:
    """Numbers go by address. A BLAS built for 32-bit integers reads the half that comes first."""
    m, n, k, a, a_height, b, c, c_height = values
    forms = (ir.IntType(8)(ord(letter)) for letter in "NT")
    given = *forms, m, n, k, DOUBLE(-1.0), a, a_height, b, n, DOUBLE(1.0), c, c_height
    arguments = [x if x.type.is_pointer else on_stack(builder, x) for x in given]
    kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


define(_dgemm, None, (*[WORD] * 4, FLOATS, WORD, FLOATS, FLOATS, WORD), _emit_dgemm)


def _in_tiles(
    c: Pointer, c_height: int, a: Pointer, a_height: int, b: Pointer, shape: tuple[int, int, int]
) -> None:
    """Tiles at the edge read up to three rows past A and B, and drop what comes of that."""
    rows, columns, depth = shape
    sums = registers()
    edge = registers()
    for i in range(0, rows, TILE):
        for j in range(0, columns, 4):
            for k in range(4 * TILE):
                sums[k] = 0.0
            for t in range(depth):
                for k in range(4 * TILE):
                    sums[k] += a[i + k % TILE + t * a_height] * b[j + k // TILE + t * columns]
            tile = rows_from(c, i + j * c_height)
            if i + TILE <= rows and j + 4 <= columns:
                for k in range(4 * TILE):
                    tile[k % TILE + k // TILE * c_height] -= sums[k]
                continue
            for k in range(4 * TILE):
                edge[k] = sums[k]
            for right in range(min(4, columns - j)):
                for down in range(min(TILE, rows - i)):
                    tile[down + right * c_height] -= edge[down + right * TILE]
