"""Independent checks of an answer."""

import math

import scipy.optimize
import torch

from torch_mcp import MCPLayer, families


def residual(f, z, lower, upper):
    """The error that `tol` bounds, from F's value `f` at z. It is zero exactly at a solution."""
    pushes_down = f.clamp(min=0) * (z - lower).clamp(max=1)
    pushes_up = (-f).clamp(min=0) * (upper - z).clamp(max=1)
    outside = torch.maximum(lower - z, z - upper)
    return torch.stack([pushes_down, pushes_up, outside]).amax(dim=(0, -1))


def one_sided_residual(f, z, free):
    """The residual where the first `free` variables have no bounds and the rest are >= 0."""
    lower = torch.zeros(z.shape[-1], dtype=z.dtype)
    lower[:free] = -math.inf
    return residual(f, z, lower, torch.full_like(lower, math.inf))


def lane_change_kkt(z, theta):
    """F of the game, from one Lagrangian: each cost depends on its own plan alone."""
    horizon = z.shape[0] // 45
    x, lam, mu = z.split([12 * horizon, 8 * horizon, 25 * horizon])

    def lagrangian(x):
        plans = tuple(x.view(2, horizon, 6))
        g = torch.cat([families._dynamics(car, plans, theta) for car in range(2)])
        limits = [families._limits(car, plans, theta) for car in range(2)]
        h = torch.cat([*limits, families._separation(plans, theta)])
        cost = sum(families._cost(car, plans, theta) for car in range(2))
        return cost - lam @ g - mu @ h, torch.cat([g, h])

    return torch.cat(torch.func.grad(lagrangian, has_aux=True)(x))


def lane_change_residual(z, theta):
    z = z.detach()
    f = torch.func.vmap(lane_change_kkt)(z, theta.detach())
    return one_sided_residual(f, z, 20 * (z.shape[-1] // 45))


def squared_plans(layer, theta):
    return sum(plan.square().sum((-1, -2)) for plan in layer(theta).primals)


def lane_change_gradient_error(horizon, tol, theta):
    """Of the gradient at `tol`, relative to central differences of tight solves."""
    game, theta = families.lane_change(horizon), theta.clone()
    tight = MCPLayer(game, tol=1e-10)
    steps = 1e-5 * torch.eye(10, dtype=torch.float64).view(10, 1, 2, 5)
    expected = (squared_plans(tight, theta + steps) - squared_plans(tight, theta - steps)).T / 2e-5
    squared_plans(MCPLayer(game, tol=tol), theta.requires_grad_()).sum().backward()
    return (theta.grad.flatten(1) - expected).norm(dim=1) / expected.norm(dim=1)


def random_qp_residual(z, M, A, b, phi):
    x, y = z.detach().split([phi.shape[-1], b.shape[-1]], dim=-1)
    stationarity = (M @ x[..., None] - A.mT @ y[..., None])[..., 0] - phi
    f = torch.cat([stationarity, (A @ x[..., None])[..., 0] - b], dim=-1)
    return one_sided_residual(f, z, phi.shape[-1])


def random_qp_has_solution(M, A, b, phi):
    """Feasible, and with no ray of descent: two linear programs."""
    M, A, b, phi = (x.numpy() for x in (M, A, b, phi))
    feasible = scipy.optimize.linprog(0 * phi, -A, -b, bounds=(None, None))
    if feasible.status != 0:
        return False
    ray = scipy.optimize.linprog(-phi, -A, 0 * b, M, 0 * phi, bounds=(-1, 1))
    return ray.fun > -1e-9


def case_residual(case, z):
    z = z.detach().reshape(-1, z.shape[-1])
    return residual(torch.stack([case.F(row, case.theta) for row in z]), z, case.lower, case.upper)
