"""Further kinds of problem, written for this project. Each is judged by its residual."""

import math

import torch
import torch.nn.functional as F

from .classic import INF, _case

SOURCE = "own"


def _random(seed, *shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def _kkt(objective, equality, inequality, n, n_eq):
    def f(z, theta):
        x, lam, mu = z[:n], z[n : n + n_eq], z[n + n_eq :]

        def lagrangian(x):
            return objective(x, theta) - lam @ equality(x, theta) - mu @ inequality(x, theta)

        return torch.cat([torch.func.grad(lagrangian)(x), equality(x, theta), inequality(x, theta)])

    return f


def _nothing(x, theta):
    return x[:0]


def grid_traffic(side=4):
    """Wardrop equilibrium on a grid with quartic link times. z = (link flows, node times)."""
    node = torch.arange(side * side).view(side, side)
    tail = torch.cat([node[:, :-1].flatten(), node[:-1].flatten()])
    head = torch.cat([node[:, 1:].flatten(), node[1:].flatten()])
    links, nodes = len(tail), side * side
    free_flow, capacity = 1 + 4 * _random(1, links), 20 + 60 * _random(2, links)

    def f(z, theta):
        flow, time = z[:links], F.pad(z[links:], (0, 1))
        cost = free_flow * (1 + 0.15 * (flow / capacity) ** 4)
        net = z.new_zeros(nodes).index_add(0, tail, flow).index_add(0, head, -flow)
        return torch.cat([cost + time[head] - time[tail], net[:-1] - F.pad(theta, (0, nodes - 4))])

    return _case("grid_traffic", f, [[0] * (links + nodes - 1)], [150, 40, 30], SOURCE)


def friction(contacts=6):
    """Planar Coulomb friction: z = (normal, forward and backward impulses, sliding speeds)."""
    root = _random(3, 2 * contacts, 2 * contacts) - 0.5
    compliance = root @ root.T + 0.05 * torch.eye(2 * contacts)
    velocity = 4 * _random(4, 2 * contacts) - 2.6

    def f(z, theta):
        normal, forward, backward, speed = z.view(4, contacts)
        gap, slip = (compliance @ torch.cat([normal, forward - backward]) + velocity).view(2, -1)
        return torch.cat([gap, speed + slip, speed - slip, theta * normal - forward - backward])

    return _case("friction", f, [[0] * (4 * contacts)], [0.6], SOURCE)


def journal_bearing(nodes=60):
    """Oil pressure with cavitation, from Reynolds' equation. theta: the eccentricity."""
    step = 2 * math.pi / (nodes + 1)
    middle = step * (torch.arange(nodes + 1, dtype=torch.float64) + 0.5)

    def f(z, theta):
        film = 1 + theta * torch.cos(middle)
        return (
            torch.diff(film) / step - torch.diff(film**3 * torch.diff(F.pad(z, (1, 1)))) / step**2
        )

    return _case("journal_bearing", f, [[0] * nodes], [0.8], SOURCE)


def exchange(goods=6, traders=4):
    """Prices that clear the markets of CES traders. theta: their elasticities."""
    taste, owned = 0.1 + _random(5, traders, goods), 3 * _random(6, traders, goods) ** 2

    def f(p, theta):
        spending = taste * p ** (1 - theta[:, None])
        demand = spending / spending.sum(1, keepdim=True) * (owned @ p)[:, None] / p
        return (owned - demand).sum(0)

    lower, upper = [1] + [1e-6] * (goods - 1), [1] + [INF] * (goods - 1)
    return _case("exchange", f, [[1] * goods], [2, 0.5, 1.3, 0.7], SOURCE, lower, upper)


def degenerate_program():
    """Two tangent discs' constraints and a repeat of one: the multipliers are not unique."""

    def inequality(x, theta):
        small, large = 4 - (x[0] - 2) ** 2 - x[1] ** 2, 16 - (x[0] - 4) ** 2 - x[1] ** 2
        return torch.stack([small, large, 2 * small])

    f = _kkt(lambda x, theta: theta[0] * x[0], _nothing, inequality, 2, 0)
    return _case("degenerate_program", f, [[1, 1, 0, 0, 0]], [1], SOURCE, [-INF] * 2 + [0] * 3)


def weakly_active():
    """The unconstrained minimum of a quartic lies on both of its bounds."""

    def f(z, theta):
        return torch.stack([4 * z[0] ** 3 + (z[0] - z[1]), theta[0] * z[1] ** 3 - (z[0] - z[1])])

    return _case("weakly_active", f, [[3, 1]], [2], SOURCE)


def rosenbrock_disc():
    def objective(x, theta):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    f = _kkt(objective, _nothing, lambda x, theta: theta - x @ x, 2, 0)
    return _case("rosenbrock_disc", f, [[-1.2, 1, 0]], [1.5], SOURCE, [-INF, -INF, 0])


def hanging_chain(links=12):
    """Rigid links above a floor. theta: the length of a link, the floor's height."""
    n = 2 * (links - 1)

    def points(x):
        return torch.cat([x.new_zeros(1, 2), x.view(-1, 2), x.new_tensor([[1.0, 0.0]])])

    f = _kkt(
        lambda x, theta: x[1::2].sum(),
        lambda x, theta: theta[0] ** 2 - torch.diff(points(x), dim=0).square().sum(1),
        lambda x, theta: x[1::2] - theta[1],
        n,
        links,
    )
    along = torch.linspace(0, 1, links + 1, dtype=torch.float64)[1:-1]
    start = F.pad(torch.stack([along, along * (along - 1)], 1).flatten(), (0, 2 * links - 1))
    lower = [-INF] * (n + links) + [0] * (links - 1)
    return _case("hanging_chain", f, [start], [0.13, -0.4], SOURCE, lower)


def entropy(size=8):
    """Chemical equilibrium: F has a logarithm, so it is undefined on the bounds."""
    energy, atoms = 8 * _random(7, size) - 4, (3 * _random(8, 3, size)).floor() + 0.5

    def f(z, theta):
        x, potential = z[:size], z[size:]
        return torch.cat([energy + torch.log(x / x.sum()) - potential @ atoms, atoms @ (x - theta)])

    return _case("entropy", f, [[0] * (size + 3)], [0.7], SOURCE, [0] * size + [-INF] * 3)


def diode_ladder(stages=5):
    """Node voltages of resistors and exponential diodes: Newton's first step overflows."""

    def f(v, theta):
        current = -torch.diff(torch.cat([theta, v])) / 100
        return 1e3 * (1e-12 * torch.expm1(v / 0.026) + F.pad(current[1:], (0, 1)) - current)

    return _case("diode_ladder", f, [[0] * stages], [25], SOURCE, -INF)


def arctangent():
    """Newton's method overshoots ever further from this start."""

    def f(z, theta):
        return torch.atan(z - theta + 0.1 * z.flip(0))

    return _case("arctangent", f, [[20, -30]], [1, 2], SOURCE, -INF)


def matrix_game(size=7):
    """Mixed strategies of a general two-player game. z = (both strategies, both values)."""
    first, second = _random(9, 2, size, size)

    def f(z, theta):
        x, y, (u, v) = z[:size], z[size:-2], z[-2:]
        sums = torch.stack([x.sum(), y.sum()])
        return torch.cat([theta * first @ y - u, x @ second - v, sums - 1])

    start = [1 / size] * (2 * size) + [0, 0]
    return _case("matrix_game", f, [start], [1], SOURCE, [0] * (2 * size) + [-INF] * 2)


def power_market(plants=8):
    """Cournot generators with capacities, and prices in the thousands."""
    cost, capacity = 2000 + 6000 * _random(10, plants), 100 + 900 * _random(11, plants)

    def f(q, theta):
        return cost + 2 * q - (theta[0] - theta[1] * (q.sum() + q))

    return _case("power_market", f, [[0] * plants], [15000, 3], SOURCE, 0, capacity)


def rotated():
    """No row reads its own variable, so there is no diagonal to pivot on."""

    def f(z, theta):
        following = z.roll(1)
        return following + following**3 - theta

    return _case("rotated", f, [[0, 0, 0]], [2, -10, 0.5], SOURCE, -INF)


CASES = [
    grid_traffic(),
    friction(),
    journal_bearing(),
    exchange(),
    degenerate_program(),
    weakly_active(),
    rosenbrock_disc(),
    hanging_chain(),
    entropy(),
    diode_ladder(),
    arctangent(),
    matrix_game(),
    power_market(),
    rotated(),
]
