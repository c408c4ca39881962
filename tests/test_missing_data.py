"""NaN that the functions mask, beside closed forms, and NaN that they do not."""

import pytest
import torch

from torch_mcp import (
    MCP,
    Agent,
    CrowdLayer,
    Game,
    MCPLayer,
    Player,
    Program,
    Status,
    TrajectoryGame,
    dynamics,
)

from .exported import InC
from .helpers import close, gradient, randn

LINE = dynamics.Dynamics(lambda x, u, *_: x + u, 1, 1)
REFUSED = [Status.NON_FINITE_INPUT, Status.NON_FINITE_INPUT, Status.SOLVED]
# Each is the sum of (x - y)² over the entries that y has.
MASKED = {
    "nan_to_num": lambda x, y: (y.isfinite() * (x - y.nan_to_num()) ** 2).sum(),
    "where": lambda x, y: torch.where(y.isnan(), 0, (x - y) ** 2).sum(),
    "masked_fill": lambda x, y: (x - y).masked_fill(y != y, 0).square().sum(),
    "nansum": lambda x, y: (x - y).square().nansum(),
    "nanmean": lambda x, y: (x - y).square().nanmean() * (y == y).sum(),
    "by entry": lambda x, y: sum(((x[k] - y[k]) ** 2).where(y[k] == y[k], 0) for k in range(4)),
    "and a comparison": lambda x, y: ((x - y) ** 2).where(y.isfinite() & (y < 99), 0).sum(),
}
UNMASKED = {
    "a comparison": lambda x, y: ((y > 0) * x).sum(),
    "a maximum": lambda x, y: (x - y).max(),
    "a product with the mask": lambda x, y: (y.isfinite() * (x - y) ** 2).sum(),
    "a comparison beside a mask": lambda x, y: (x - y).square().nansum() + (y[1] > 0) * x[0],
    "a comparison under a mask": lambda x, y: torch.where(y > 0, x, 2 * x).nansum(),
    "a clamp beside a mask": lambda x, y: (x - y).square().nansum() + x.detach().clamp(y).sum(),
    "a mask of other entries": lambda x, y: (x - y)[2:].square().nansum() + (y[1] > 0) * x[0],
}


def measurements():
    y = randn(3, 4)
    y[0, 1] = y[1, 1] = y[1, 3] = torch.nan
    return y.requires_grad_()


def fit(misfit):
    return Program(4, lambda x, y: misfit(x, y) + (x - 1).square().sum(), params={"y": 4})


def fitted(y):
    return (1 + y.nan_to_num()) / (1 + y.isfinite())


def check(found, expected, y):
    close(found, expected)
    slopes = gradient(found.sin(), y)
    close(slopes, gradient(expected.sin(), y))
    assert not slopes[y.isnan()].any()


@pytest.mark.parametrize("name", MASKED)
def test_ways_to_mask(name):
    y = measurements()
    check(MCPLayer(fit(MASKED[name]))(y).z, fitted(y), y)


@pytest.mark.parametrize("name", UNMASKED)
def test_what_is_not_masked_is_refused(name):
    layer = MCPLayer(fit(UNMASKED[name]), backend="dense", on_failure="ignore")
    solution = layer(measurements().detach())
    assert solution.status.tolist() == REFUSED
    assert layer(measurements().detach(), init=solution.z + 1).status.tolist() == REFUSED


def test_every_backend(backend):
    y = measurements()
    check(MCPLayer(fit(MASKED["nansum"]), backend=backend)(y).z, fitted(y), y)


def partly_masked():
    """Only w is never tested, and only the last entry of y is not masked."""

    def misfit(x, y, w):
        return (x - y).square().nansum() + (x - 1).square().sum() + (y[3] > 99) * x[0] + (w > 99)

    return Program(4, misfit, params={"y": 4, "w": ()}), torch.tensor([0, 0, torch.nan]).double()


@pytest.mark.parametrize("target", ["simd", "C"])
def test_compiled_forms_agree(target, export):
    """Exported C is the GPU's kernel, for one thread."""
    problem, w = partly_masked()
    y = measurements()
    if target == "C":
        robot = export(MCPLayer(problem), y[0].detach(), w[0])
        statuses = [robot.cold(*given).status for given in zip(y, w, strict=True)]
        z = InC.apply(robot, y[:1], w[:1])
    else:
        solution = MCPLayer(problem, backend=target, on_failure="ignore")(y, w)
        statuses = solution.status.tolist()
        z = solution.z[:1]
    assert statuses == REFUSED[::-1]
    check(z, fitted(y)[:1], y)


def test_second_derivatives_and_the_objective():
    y = measurements()
    solution = MCPLayer(fit(MASKED["where"]))(y)
    slopes = gradient(solution.objective, y, create_graph=True)
    close(slopes, (y - 1).nan_to_num())
    close(gradient(slopes, y), y.isfinite())


def test_a_corner():
    y = measurements()
    layer = MCPLayer(fit(lambda x, y: 2 * (x - y).abs().nansum()))
    check(layer(y).z, y.nan_to_num(1).clamp(0, 2), y)


def test_an_input_that_is_masked_by_another():
    def f(z, y, spread):
        return z - 1 + torch.where(y.isnan(), 0, (z - y) / spread)

    y = measurements()
    layer = MCPLayer(MCP(f, [-9] * 4, 9, params={"y": 4, "spread": 4}))
    check(layer(y, 1 + 0 * y.detach()).z, fitted(y), y)


def test_a_matrix_that_is_filled_once_a_call():
    def cost(x, features):
        return (features @ x - 1).square().nansum() + x @ x

    features = randn(2, 30, 12)
    features[0, 3, 4] = features[1, 7] = torch.nan
    features.requires_grad_()
    rows = features.where(features.isfinite().all(2, keepdim=True), 0)
    expected = torch.linalg.solve(rows.mT @ rows + torch.eye(12), rows.sum(1))
    check(
        MCPLayer(Program(12, cost, params={"features": (30, 12)}))(features).z, expected, features
    )


def test_a_game():
    first = Player(4, lambda xs, y: MASKED["nansum"](xs[0], y) + (xs[0] - 1).square().sum())
    second = Player(4, lambda xs, y: (xs[1] - xs[0]).square().sum())
    y = measurements()
    check(MCPLayer(Game([first, second], params={"y": 4}))(y).z, fitted(y).repeat(1, 2), y)


@pytest.mark.parametrize("kind", ["open_loop", "feedback", "crowd"])
def test_a_trajectory(kind):
    def cost(x, u, y):
        return MASKED["nansum"](x, y) + u.square().sum()

    y = measurements()
    if kind == "crowd":
        layer = CrowdLayer(LINE, cost, horizon=4)
        states = layer(0 * randn(3, 1), torch.zeros(2, 0).long(), y[..., None]).states
    else:
        agent = Agent(LINE, lambda xs, us, y: cost(xs[0], us[0], y))
        game = TrajectoryGame([agent], 4, stage_params={"y": 1}, information=kind)
        (states,) = MCPLayer(game)(0 * randn(1, 1), y[..., None]).states
    change = torch.eye(5).diff(dim=0)[:, 1:]
    hessian = change.T @ change + y.isfinite().double().diag_embed()
    check(states[..., 0], torch.linalg.solve(hessian, y.nan_to_num()), y)
