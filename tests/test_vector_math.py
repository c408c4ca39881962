"""The elementary functions of the lanes, against the C library."""

import ctypes
import ctypes.util
import functools
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_mcp.backends.codegen._routines import link_routine
from torch_mcp.backends.native._tables import aligned_floats
from torch_mcp.backends.native._target import WIDTH
from torch_mcp.compiler.tapes._routine import Block, Buffer, Routine
from torch_mcp.kernels._llvm import ENTRY

LIBM = ctypes.CDLL(ctypes.util.find_library("m"))
# The most that each may differ, in units of the last place.
UNARY = {
    "exp": 1,
    "expm1": 2,
    "log": 1,
    "log1p": 1,
    "tanh": 3,
    "sin": 2,
    "cos": 2,
    "tan": 4,
    "atan": 2,
}
BINARY = {"pow": 4, "atan2": 2}
EDGES = [
    0.0, 5e-324, 1e-310, 2.0**-1022, 1e-300, 1e-17, 0.5, math.tan(math.pi / 8), 1 - 2**-53, 1.0,
    math.pi / 2, 2.0, 3.0, math.pi, 19.1, 40.0, 64.0, 65.0, 708.5, 709.78, 709.79, 745.1, 745.2,
    321307.9594422229, 1e6, 1e6 + 1, 1e22, 1e300, 1.7976931348623157e308, math.inf, math.nan,
]  # fmt: skip
EDGES += [-x for x in EDGES]
NUMBERS = st.floats() | st.floats(-20, 20) | st.sampled_from(EDGES)


@functools.cache
def compiled(name, arity):
    loads = [("load", Buffer.INPUT, k) for k in range(arity)]
    statements = (*loads, (name, *range(arity)), ("store", Buffer.OUTPUT, 0, arity))
    return link_routine(Routine((arity, 1, 0), (Block(1, statements),)))


def ours(name, points):
    arity = points.shape[1]
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(
        compiled(name, arity).address_of(ENTRY)
    )
    rows, results = aligned_floats((arity + 1) * WIDTH).reshape(-1, WIDTH), []
    for start in range(0, len(points), WIDTH):
        rows[:arity] = np.resize(points[start : start + WIDTH], (WIDTH, arity)).T
        function(rows.ctypes.data, rows[arity:].ctypes.data, None, None)
        results.append(rows[arity].copy())
    return np.concatenate(results)[: len(points)]


def check(name, points):
    points = np.array(points, dtype=np.float64).reshape(len(points), -1)
    theirs = ctypes.CFUNCTYPE(*[ctypes.c_double] * (1 + points.shape[1]))((name, LIBM))
    found, expected = ours(name, points), np.array([theirs(*point) for point in points])
    # Neighbouring floats of one sign are neighbouring integers.
    distance = np.abs(np.abs(found).view(np.int64) - np.abs(expected).view(np.int64))
    good = (distance <= (UNARY | BINARY)[name]) & (np.signbit(found) == np.signbit(expected))
    good &= np.isinf(found) == np.isinf(expected)
    good = np.where(np.isnan(expected), np.isnan(found), good & ~np.isnan(found))
    assert good.all(), (points[~good][:3], found[~good][:3], expected[~good][:3])
    assert np.array_equal(
        ours(name, points[-1:]), found[-1:], equal_nan=True
    )  # whatever its company


@pytest.mark.parametrize("name", UNARY)
@given(st.lists(NUMBERS, min_size=1, max_size=WIDTH))
def test_any_number(name, points):
    check(name, points)


@pytest.mark.parametrize("name", BINARY)
@given(st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=WIDTH))
def test_any_pair(name, points):
    check(name, points)


@pytest.mark.parametrize("name", UNARY | BINARY)
def test_special_values_and_a_sweep(name):
    arity, rng = 1 + (name in BINARY), np.random.default_rng(0)
    check(name, list(itertools.product(EDGES, repeat=arity)))
    for scale in (1e-3, 1, 8, 64, 750, 1e6):
        check(name, scale * rng.uniform(-1, 1, (4000, arity)))
    check(name, np.c_[np.exp(rng.normal(size=4000)), rng.uniform(-64, 64, 4000)][:, :arity])
