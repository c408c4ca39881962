"""Every feature of a problem with every other, with every option and with every way to call it.

A run takes a part of the cells, which rotates whenever the source changes.
`make crossing` takes all.
"""

import inspect
import random
import zlib

import pytest
import torch

import torch_mcp
from torch_mcp import Agent, MCPLayer, SolveWarning, TrajectoryGame, dynamics

from .crossing import table, ways
from .crossing.games import BATCH, FEATURES, Scene
from .crossing.projections import KINDS, Projection
from .helpers import ROOT, close

# PyTorch's own modules warn as the compiler imports them.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
PART = 24
STEP = 1e-5


def pytest_generate_tests(metafunc):
    if "cell" in metafunc.fixturenames:
        cells = table.cells()
        if not metafunc.config.getoption("all_cells"):
            source = b"".join(map(type(ROOT).read_bytes, sorted(ROOT.glob("torch_mcp/**/*.py"))))
            cells = random.Random(zlib.crc32(source)).sample(cells, PART)
        metafunc.parametrize("cell", cells, ids="-".join)


def each(function, params):
    """Applied to the real numbers among them."""
    return [function(x) if torch.is_tensor(x) and x.is_floating_point() else x for x in params]


def check(features, option, way, request):
    seed = zlib.crc32(" ".join([*features, option or "", way]).encode())
    case = Projection(*features, seed) if features[0] in KINDS else Scene(features, seed)
    options, params, sound = table.OPTIONS.get(option, {}), case.params, slice(None)
    if option == "float32":
        params = each(lambda x: x.float().double(), params)
    layer = MCPLayer(case.problem, **options)
    solution = layer(*params)
    assert solution.solved.all()
    case.judge(solution, params, options)

    def expected(params):
        if way in ways.BY_HAND:
            return ways.BY_HAND[way](case, layer, params)
        return case.read(layer(*params))

    given = each(lambda x: x.float() if option == "float32" else x.clone(), params)
    if option == "on_failure":
        next(x for x in given if torch.is_tensor(x))[-1], sound = torch.nan, slice(BATCH - 1)
    init = layer(*each(lambda x: 1.01 * x, params)).detach() if option == "init" else None
    shares = torch.randn(200, dtype=torch.float64)

    def loss(found):
        return (found[sound] @ shares[: found.shape[1]].to(found)).sum()

    def make_layer(**more):
        return MCPLayer(case.problem, **options | more)

    given = each(torch.Tensor.requires_grad_, given)
    call = ways.Call(case, make_layer, options, given, init, loss, request)
    found, slopes = ways.WAYS[way](call)
    tol = 1e-4 if option in ("float32", "tol") else 1e-6
    close(found[sound].double(), expected(params)[sound], tol)
    assert all(slope.isfinite().all() for slope in slopes)

    leaves = [*(params[k] for k in call.places), *case.weights]
    moves = [torch.randn_like(leaf) for leaf in leaves]
    with torch.no_grad():
        losses = []
        for length in STEP, -2 * STEP:
            for leaf, move in zip(leaves, moves, strict=True):
                leaf += length * move
            losses.append(loss(expected(params)))
    slope = sum((slope * move).sum() for slope, move in zip(slopes, moves, strict=True))
    close(slope, (losses[0] - losses[1]) / (2 * STEP), 10 * tol + 1e-4 * (option == "smoothing"))


def test_a_cell(cell, request):
    check(cell[:-2], *cell[-2:], request)


@pytest.mark.parametrize("pair", sorted(table.REFUSED), ids="-".join)
def test_a_refusal_names_both(pair, request):
    features = [x for x in pair if x in FEATURES or x in KINDS] or ["Program"]
    option = next((x for x in pair if x in table.OPTIONS), None)
    way = next((x for x in pair if x in ways.WAYS), "eager")
    with pytest.raises((TypeError, ValueError, NotImplementedError, SolveWarning)) as refusal:
        check(features, option, way, request)
    for name in pair:
        assert table.WORDS.get(name, name) in str(refusal.value)


def test_the_table_lacks_no_feature():
    listed = {*FEATURES, *KINDS, *table.OPTIONS, *ways.WAYS}
    listed |= {name for options in table.OPTIONS.values() for name in options}
    in_every_cell = {"problem", "agents", "horizon", "params", "dynamics", "stage_cost"}
    in_every_cell |= {"step", "state_size", "control_size", "MCPLayer", "TrajectoryGame", "Agent"}
    renamed = {"information": "feedback", "Homotopy": "homotopy", "Player": "Game"}
    results = {"Solution", "Status", "SolveError", "SolveWarning", "SlowWarning"}
    # Ready-made problems, and a layer of its own whose pairs are in test_crowds.py.
    others = {"families", "CrowdLayer"}
    described = Agent, TrajectoryGame, MCPLayer, dynamics.Dynamics
    names = {name for x in described for name in inspect.signature(x).parameters}
    names = (names | set(torch_mcp.__all__)) - in_every_cell - results - others
    assert not {renamed.get(name, name) for name in names} - listed
