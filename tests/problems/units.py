"""The catalogue's problems in other units. The scales are further parameters."""

import torch

from torch_mcp import LCP, MCP, QP, Game, MCPLayer, Player

from ..helpers import randn
from .catalogue import B


def powers(reach, *shape):
    return 10 ** (reach * (2 * torch.rand(B, *shape, dtype=torch.float64) - 1))


def solve_in_other_units(problem, params, **options):
    """Costs and rows times up to 1e±10, and variables in units of up to 1e±6.

    Returns the solution, and its z in the original units.
    """
    rescaled = {QP: _qp, LCP: _lcp, Game: _game, MCP: _mcp}[type(problem)]
    problem, params, back = rescaled(problem, params)
    solution = MCPLayer(problem, **options)(*params)
    return solution, solution.z * back


def _qp(problem, params):
    (P, q, *blocks), cost, unit = params, powers(10, 1), powers(6, problem.n)
    scaled, duals = [(cost * unit)[..., None] * P * unit[:, None], cost * unit * q], []
    for matrix, vector in zip(blocks[::2], blocks[1::2], strict=True):
        rows = powers(10, vector.shape[-1])
        scaled += [rows[..., None] * matrix * unit[:, None], rows * vector]
        duals.insert(0, rows / cost)
    return problem, scaled, torch.cat([unit, *duals], 1)


def _lcp(problem, params):
    (M, q), rows, unit = params, powers(10, problem.n), powers(6, problem.n)
    return problem, [rows[..., None] * M * unit[:, None], rows * q], unit


def _mcp(problem, params):
    layout = problem._layout(*(p[0] for p in params))
    n = layout.size

    def bound(side):
        return lambda rows, unit, *p: problem._bounds(layout, *p)[side] / unit.detach()

    scaled = MCP(
        lambda z, rows, unit, *p: rows * problem.F(unit * z, *p),
        bound(0),
        bound(1),
        params={"rows": n, "unit": n, **problem.params},
    )
    unit = powers(6, n)
    return scaled, [powers(10, n), unit, *params], unit


def _game(problem, params):
    """With one inequality, private or shared."""
    sizes = [player.shape[0] for player in problem.players]

    def scaled(function, which):
        def in_units(ys, scales, unit, *p):
            xs = tuple(y * u for y, u in zip(ys, unit.split(sizes), strict=True))
            return scales[which] * function(xs, *p)

        return function and in_units

    players = [
        Player(player.shape, scaled(player.objective, 0), inequality=scaled(player.inequality, 1))
        for player in problem.players
    ]
    game = Game(
        players,
        shared_inequality=scaled(problem._shared_inequality, 1),
        params={"scales": 2, "unit": sum(sizes), **problem.params},
    )
    scales, unit = powers(10, 2), powers(6, sum(sizes))
    return game, [scales, unit, *params], torch.cat([unit, scales[:, 1:] / scales[:, :1]], 1)


def sample_inequality_qp():
    root = randn(B, 6, 6)
    G, inside = randn(B, 5, 6), randn(B, 6, 1)
    h, A = (G @ inside)[..., 0] + randn(B, 5).abs(), randn(B, 2, 6)
    return [root @ root.mT + torch.eye(6), 3 * randn(B, 6), G, h, A, (A @ inside)[..., 0]]
