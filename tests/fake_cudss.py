"""A strict stand-in for `nvmath.bindings.cudss`, on CPU memory.

It reads raw pointers, as the library does. It rejects a wrong call order, index type or layout,
and any use of a freed object or buffer. Like cuDSS, it orders a matrix by its pattern alone,
exchanges rows only inside a supernode, and swaps a tiny pivot for a small number without a word.
So it answers some regular systems, and all singular ones, with a finite, wrong solution.
"""

import ctypes
import gc
import itertools
import threading
import warnings
from enum import IntEnum
from types import SimpleNamespace

import casadi
import numpy as np
import scipy.linalg
import scipy.sparse
import torch

FLOAT64, INT32 = 1, 10


class Misuse(Exception):
    pass


def require(condition, message):
    if not condition:
        raise Misuse(message)


def view(pointer, dtype, count):
    require(pointer, "null pointer")
    return np.frombuffer(
        (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(pointer), dtype
    )


def owner(pointer):
    """A weak reference to the tensor storage that holds this address, and the bytes from it on."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for item in gc.get_objects(generation=None):
            if (
                type(item) is torch.Tensor
                and item.layout == torch.strided
                and torch._C._has_storage(item)
            ):
                if torch._C._functorch.is_functorch_wrapped_tensor(item) or item._is_zerotensor():
                    continue
                storage = item.untyped_storage()
                if 0 <= pointer - storage.data_ptr() < storage.nbytes():
                    weak = torch.multiprocessing.reductions.StorageWeakRef(storage)
                    return weak, storage.data_ptr() + storage.nbytes() - pointer, item.dtype
    raise Misuse("a pointer into no live tensor")


class Bindings:
    ConfigParam = IntEnum("ConfigParam", {"MATCHING_ALG": 3, "SOLVE_MODE": 4, "UBATCH_SIZE": 18})
    Phase = IntEnum("Phase", {"ANALYSIS": 3, "FACTORIZATION": 4, "SOLVE": 1008})
    SolveMode = IntEnum("SolveMode", {"NORMAL": 0, "TRANSPOSE": 1})
    MatchingAlg = IntEnum("MatchingAlg", {"NONE": 0})
    MatrixType = IntEnum("MatrixType", {"GENERAL": 0})
    MatrixViewType = IntEnum("MatrixViewType", {"FULL": 0})
    IndexBase = IntEnum("IndexBase", {"ZERO": 0})
    Layout = IntEnum("Layout", {"COL_MAJOR": 0})

    def __init__(self):
        self.live, self.log, self._numbers = {}, [], itertools.count(1)

    def _new(self, kind, **state):
        number = next(self._numbers)
        self.live[number] = SimpleNamespace(kind=kind, **state)
        return number

    def _get(self, number, *kinds):
        require(number in self.live, "use after free")
        require(self.live[number].kind in kinds, f"expected {kinds}")
        return self.live[number]

    def _free(self, number, *kinds):
        self._get(number, *kinds)
        del self.live[number]

    def _buffer(self, pointer, dtype):
        weak, size, found = owner(pointer)
        require(found == dtype, f"a buffer of {found} where {dtype} was declared")

        def read(count):
            require(not weak.expired(), "use after free of a buffer")
            require(count * dtype.itemsize <= size, "a buffer is too short")
            return view(pointer, np.int32 if dtype == torch.int32 else np.float64, count)

        return read

    def get_property(self, property_type):
        return (1, 0, 0)[property_type]

    def create(self):
        return self._new("handle", stream=None)

    def destroy(self, handle):
        require(
            not any(getattr(x, "handle", 0) == handle for x in self.live.values()),
            "data outlives its handle",
        )
        self._free(handle, "handle")

    def set_stream(self, handle, stream):
        self._get(handle, "handle").stream = stream

    def config_create(self):
        return self._new(
            "config", values={self.ConfigParam.UBATCH_SIZE: 1, self.ConfigParam.SOLVE_MODE: 0}
        )

    def config_destroy(self, config):
        self._free(config, "config")

    def config_set(self, config, param, value, size_in_bytes):
        require(size_in_bytes == 4, "these settings are C ints")
        self._get(config, "config").values[self.ConfigParam(param)] = int(
            view(value, np.int32, 1)[0]
        )

    def data_create(self, handle):
        self._get(handle, "handle")
        return self._new("data", handle=handle, analysed=None, factors=None)

    def data_destroy(self, handle, data):
        require(self._get(data, "data").handle == handle, "another handle's data")
        self._get(handle, "handle")
        self._free(data, "data")

    def matrix_create_csr(
        self, nrows, ncols, nnz, row_start, row_end, col_indices, values,
        offset_type, index_type, value_type, mtype, mview, index_base,
    ):  # fmt: skip
        require(nrows == ncols and row_end == 0, "only square, three-array CSR")
        require(
            (offset_type, index_type, value_type) == (INT32, INT32, FLOAT64),
            "wrong index or value type",
        )
        require((mtype, mview, index_base) == (0, 0, 0), "only general, full and zero-based")
        pattern = [self._buffer(pointer, torch.int32) for pointer in (row_start, col_indices)]
        return self._new(
            "csr", n=nrows, nnz=nnz, pattern=pattern, values=self._buffer(values, torch.float64)
        )

    def matrix_create_dn(self, nrows, ncols, ld, values, value_type, layout):
        require(layout == self.Layout.COL_MAJOR and ld == nrows and ncols == 1, "wrong layout")
        require(value_type == FLOAT64, "wrong value type")
        return self._new("dense", n=nrows, values=self._buffer(values, torch.float64))

    def matrix_destroy(self, matrix):
        self._free(matrix, "csr", "dense")

    def execute(self, handle, phase, config, data, input_matrix, solution, rhs):
        stream, settings = self._get(handle, "handle").stream, self._get(config, "config").values
        state, matrix = self._get(data, "data"), self._get(input_matrix, "csr")
        x, b, n = self._get(solution, "dense"), self._get(rhs, "dense"), matrix.n
        batch, phase = settings[self.ConfigParam.UBATCH_SIZE], self.Phase(phase)
        require(
            stream is not None and state.handle == handle and x.n == b.n == n, "mismatched operands"
        )
        starts, columns = matrix.pattern[0](n + 1), matrix.pattern[1](matrix.nnz)
        self.log.append(
            SimpleNamespace(
                phase=phase.name, batch=batch, stream=stream, thread=threading.get_ident()
            )
        )
        if phase == self.Phase.ANALYSIS:
            pattern = scipy.sparse.csr_array(
                (np.ones(matrix.nnz), columns.copy(), starts.copy()), (n, n)
            )
            pattern.check_format()
            require(
                pattern.has_canonical_format and starts[-1] == matrix.nnz,
                "unsorted or repeated indices",
            )
            state.analysed, state.factors = (batch, starts.tobytes(), columns.tobytes()), None
            state.order, state.fronts = _analyse(pattern)
            return
        require(state.analysed, "no analysis yet")
        require(
            state.analysed == (batch, starts.tobytes(), columns.tobytes()),
            "changed since the analysis",
        )
        if phase == self.Phase.FACTORIZATION:
            values = matrix.values(batch * matrix.nnz).reshape(batch, -1)
            require(np.isfinite(values).all(), "values that are not finite")
            matrices = np.zeros((batch, n, n))
            place = np.argsort(state.order)
            matrices[:, place[np.repeat(np.arange(n), np.diff(starts))], place[columns]] = values
            state.factors = _factorize(matrices, state.fronts)
            return
        require(state.factors, "no factorization yet")
        out, given = (dense.values(batch * n).reshape(batch, n) for dense in (x, b))
        transposed = settings[self.ConfigParam.SOLVE_MODE]
        for i, factors in enumerate(zip(*state.factors, strict=True)):
            out[i, state.order] = scipy.linalg.lu_solve(
                factors, given[i, state.order], transposed, check_finite=False
            )


def _analyse(pattern):
    """An order that reduces fill. For each pivot, where its supernode ends and its later rows."""
    n = pattern.shape[0]
    filled = (pattern + pattern.T).toarray() + np.eye(n) > 0
    rows, columns = (x.tolist() for x in filled.nonzero())
    order = np.array(casadi.Sparsity.triplet(n, n, rows, columns).amd())
    filled, later = filled[order][:, order], []
    for k in range(n):
        later.append(k + 1 + np.flatnonzero(filled[k, k + 1 :]))
        filled[np.ix_(later[k], later[k])] = True
    ends = np.arange(1, n + 1)
    for k in reversed(range(n - 1)):
        if np.array_equal(later[k], [k + 1, *later[k + 1]]):
            ends[k] = ends[k + 1]
    return order, list(zip(ends, later, strict=True))


@np.errstate(all="ignore")
def _factorize(lu, fronts):
    members, pivots = np.arange(len(lu)), np.empty(lu.shape[:2], np.int32)
    for k, (end, later) in enumerate(fronts):
        best = pivots[:, k] = k + abs(lu[:, k:end, k]).argmax(1)
        lu[members, k], lu[members, best] = lu[members, best], lu[members, k]
        pivot = lu[:, k, k]
        pivot[:] = np.where(abs(pivot) < 1e-13, np.copysign(1e-13, pivot), pivot)
        lu[:, later, k] /= pivot[:, None]
        lu[:, later[:, None], later] -= lu[:, later, k, None] * lu[:, k, later][:, None]
    return lu, pivots
