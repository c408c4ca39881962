"""abs, relu, max and norms in costs, constraints and dynamics."""

import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.nn import functional

from torch_mcp import (
    MCP,
    Agent,
    Game,
    MCPLayer,
    Player,
    RecedingHorizon,
    Solution,
    SolveError,
    SolveWarning,
    TrajectoryGame,
    check_local_nash,
    dynamics,
)

from .helpers import close, gradient, randn, tensor, without_tape
from .problems.convex import SIZE, random_program
from .problems.corners import (
    ONES,
    PROXIMAL,
    ZEROS,
    cone,
    largest_gain,
    level_off,
    lower_hinge,
    nearest,
    network_task,
    program,
    shrink_pairs,
    stage_cost,
)


def corner_count(layer, *params):
    lines = [line for line in layer.explain(*params).splitlines() if line.startswith("corners")]
    return int(lines[0].split()[1].strip(",").replace(",", "")) if lines else 0


@pytest.mark.parametrize("name", PROXIMAL)
def test_closed_forms(name, backend):
    problem, right = PROXIMAL[name]
    p, weights = randn(48, 6, grad=True), randn(6)
    solution = MCPLayer(problem, backend=backend)(p)
    close(solution.primals[0], right(p), 1e-10)
    close(gradient(solution.primals[0] * weights, p), gradient(right(p) * weights, p))
    assert solution.iterations.max() <= 50


def in_place(x):
    y = x.clone()
    y.abs_()
    return y.sum() / 2


def pair(x):
    return x.view(3, 2)


SPELLINGS = {
    functional.softshrink: [
        lambda x: x.norm(1) / 2,
        lambda x: torch.linalg.vector_norm(pair(x), 1, (0, 1)) / 2,
        lambda x: 3 * functional.l1_loss(x, ZEROS),
        lambda x: 3 * functional.smooth_l1_loss(x, ZEROS, beta=0.0),
        lambda x: torch.dist(x, ZEROS, 1) / 2,
        lambda x: torch.cdist(x[None], ZEROS[None], 1).sum() / 2,
        lambda x: torch.max(x, -x).sum() / 2,
        lambda x: -torch.stack([x, -x]).min(0).values.sum() / 2,
        lambda x: (x.relu() + (-x).relu()).sum() / 2,
        lambda x: functional.leaky_relu(x, -1.0).sum() / 2,
        lambda x: functional.prelu(x, -ONES[:1]).sum() / 2,
        lambda x: x[:, None].norm(dim=1).sum() / 2,
        in_place,
    ],
    lower_hinge: [
        lambda x: x.clamp(min=0).sum(),
        lambda x: x.clamp(0, 100).sum(),
        lambda x: x.clamp(ZEROS, ONES * math.inf).sum(),
        lambda x: -(-x).clamp(max=0).sum(),
        lambda x: functional.hardtanh(x, 0, 100).sum(),
        lambda x: functional.relu(x + 0, inplace=True).sum(),
        lambda x: torch.fmax(x, ZEROS).sum(),
        lambda x: functional.margin_ranking_loss(ZEROS, x, ONES, reduction="sum"),
        lambda x: x.relu().abs().sum(),
        lambda x: functional.relu6(x).sum(),
        lambda x: 6 * functional.hardsigmoid(x - 3).sum(),
        lambda x: (6 * functional.hardswish(x - 3) / (x - 3)).sum(),
        lambda x: functional.softshrink(x + 50, 50).sum(),
    ],
    shrink_pairs: [
        lambda x: pair(x).square().sum(1).sqrt().sum(),
        lambda x: torch.hypot(x[::2], x[1::2]).sum(),
        lambda x: torch.cdist(pair(x), ZEROS[None, :2]).sum(),
        lambda x: functional.pairwise_distance(pair(x), ZEROS[:2], eps=0).sum(),
    ],
    level_off: [
        lambda x: pair(x).amax((0, 1)),
        lambda x: pair(x).max(1, keepdim=True).values.max(),
        lambda x: -(-x).aminmax().min,
        lambda x: (x + 100).norm(math.inf),
    ],
}


@pytest.mark.parametrize(
    ("right", "penalty"), [(right, f) for right, all_ in SPELLINGS.items() for f in all_]
)
def test_other_spellings(right, penalty):
    try:
        penalty(randn(6, grad=True)).backward()
    except RuntimeError as error:  # as for aminmax in PyTorch 2.8
        assert "is not implemented" in str(error)
        pytest.skip(f"in this PyTorch, {error}")
    p = randn(32, 6)
    close(MCPLayer(nearest(penalty))(p).primals[0], right(p), 1e-10)


def test_a_multi_class_margin():
    def by_hand(x):
        return (1 - x[2] + x[[0, 1, 3, 4, 5]]).relu().sum()

    def built_in(x):
        return 6 * functional.multi_margin_loss(x[None], torch.tensor([2]))

    p = randn(16, 6)
    close(*(MCPLayer(nearest(penalty))(p).z for penalty in (built_in, by_hand)))


@pytest.mark.parametrize("seed", range(24))
def test_random_convex_programs_agree_with_clarabel(seed):
    problem, p = random_program(seed), 2 * randn(8, SIZE)
    ours, theirs = MCPLayer(problem.game())(p).primals[0], problem.solve_outside(p)
    close(ours, theirs, 1e-3)
    for x, other, target in zip(ours, theirs, p, strict=True):
        assert problem.cost(x, target) <= problem.cost(other, target) + 1e-6
        assert not problem.limited or problem.room(x).min() >= -1e-10


@pytest.mark.parametrize("order", [1, 2, math.inf])
def test_a_slack_constraint_does_not_hold_its_corner(order, backend):
    layer = MCPLayer(
        nearest(lambda x: 0, 3, inequality=lambda x, p: 1 - x.norm(order)), backend=backend
    )
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        close(jacobian(lambda p: layer(p).primals[0])(ZEROS[:3]), torch.eye(3))


def lasso(rows=15, size=8):
    def cost(x, A, b, weight):
        return (A @ x - b).square().sum() / 2 + weight * x.abs().sum()

    return program(size, cost, {"A": (rows, size), "b": rows, "weight": ()})


def test_a_lassos_zeros_are_exact_and_so_are_their_derivatives(backend):
    A, b, weight = randn(16, 15, 8), randn(16, 15, grad=True), tensor(2.0, grad=True)
    x, right = MCPLayer(lasso(), backend=backend)(A, b, weight).primals[0], torch.zeros(16, 8)
    for _ in range(1500):
        step = right - 0.02 * ((A @ right.double()[..., None])[..., 0] - b)[:, None].matmul(A)[:, 0]
        right = step.sign() * (step.abs() - 0.02 * weight).relu()
    close(x, right)
    assert torch.equal(x == 0, right == 0) and 0.2 < (x == 0).double().mean() < 0.8
    for found, expected in zip(gradient(x, b, weight), gradient(right, b, weight), strict=True):
        close(found, expected, 1e-5)
    assert not any(part.any() for part in gradient(x[x == 0], b, weight))


@pytest.mark.parametrize("name", ["groups", "cone", "largest"])
def test_higher_derivatives_are_those_of_the_piece(name):
    problem, right = PROXIMAL[name]
    layer, weights = MCPLayer(problem), randn(6)
    points = torch.cat([randn(5, 6), tensor([[-3, 0.1, 0.2, -0.1, 0.3, 0.2]])])
    for outer in (torch.func.jacrev, torch.func.jacfwd):
        ours, theirs = (
            torch.func.vmap(outer(torch.func.hessian(lambda p, f=f: f(p).sin() @ weights)))(points)
            for f in (lambda p: layer(p).primals[0], right)
        )
        close(ours, theirs, 1e-6)


@pytest.mark.parametrize("name", ["l1", "groups", "cone", "largest"])
def test_smoothing_rounds_the_corners(name):
    problem, right = PROXIMAL[name]
    layer, p = MCPLayer(problem, smoothing=1e-2), 0.3 * randn(2, 6, grad=True)
    assert (gradient(layer(p).primals[0][:, 1], p)[:, 1] > 1e-3).all()
    assert torch.autograd.gradcheck(lambda p: layer(p).z, p, atol=1e-6)
    layer.smoothing = 1e-9
    close(layer(p).primals[0], right(p), 1e-4)


def test_helpers_stay_hidden():
    layer, p = MCPLayer(nearest(lambda x: x.abs().sum() / 4, inequality=cone)), randn(32, 6)
    solution = layer(p)
    assert solution.z.shape == (32, 7) and solution.z.is_contiguous()
    assert corner_count(layer, p) == 7 and "variables: 7," in layer.explain(p)
    stored = pickle.loads(pickle.dumps(solution))
    for twin in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        warm = twin(p, init=stored)
        close(warm.primals[0], solution.primals[0])
        assert warm.iterations.double().mean() <= 2
    close(layer(p, init=solution.primals).primals[0], solution.primals[0])
    close(layer(p + 0.1, init=solution).primals[0], layer(p + 0.1).primals[0])


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_odd_units(scale, dtype):
    p = torch.randn(32, 6, dtype=dtype)
    for penalty, right in (
        (lambda x: scale * x.abs().sum() / 2, functional.softshrink),
        (lambda x: scale * pair(x).norm(dim=1).sum(), shrink_pairs),
    ):
        close(MCPLayer(nearest(penalty))(scale * p).z / scale, right(p), 1e-5)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda x: x.relu().square().sum(),
        lambda x: x.clamp(min=0.2).sub(0.2).pow(3).sum(),
        lambda x: x.norm() ** 2,
        lambda x: 0.1 * x[0] * x[0].abs(),
        lambda x: (2 - x.norm()).relu().square(),
        lambda x: functional.smooth_l1_loss(x, ZEROS),
        lambda x: x.max() + (x - x.max()).exp().sum().log(),
        lambda x: -x.abs().sum(),
        lambda x: x.min(),
    ],
)
def test_corners_that_hold_no_minimum_are_not_lifted(penalty):
    layer, p = MCPLayer(nearest(penalty)), randn(16, 6)
    x = layer(p).primals[0].requires_grad_()
    assert corner_count(layer, p) == 0
    close(x - p + gradient(torch.stack([penalty(row) for row in x]), x), 0.0)


def test_nor_are_those_of_parameters_or_of_a_bare_mcp():
    game = program(3, lambda x, p: (x - p.abs()).square().sum(), {"p": 3})
    mcp = MCP(lambda z, p: z + z.clamp(-1, 1) - p, [-math.inf] * 3, math.inf, params={"p": 3})
    assert [corner_count(MCPLayer(problem), randn(3)) for problem in (game, mcp)] == [0, 0]


@pytest.mark.parametrize("square", [lambda v: v.norm() ** 2, lambda v: v.abs().square().sum()])
def test_a_squared_norm_has_its_curvature_at_zero(square):
    p = ZEROS.clone().requires_grad_()
    close(gradient(MCPLayer(program(6, lambda x, p: square(x - p), {"p": 6}))(p).z, p), 1.0)


def test_a_weight_of_either_sign(backend):
    """With a negative one, zero is stationary too, and the start is on it."""
    problem = program(1, lambda x, w: (x.square() / 2 + w * x.abs()).sum(), {"w": ()})
    layer, w = MCPLayer(problem, backend=backend), tensor([-2, -0.5, 0.5, 2])
    solution = layer(w)
    close(solution.z[:, 0].abs(), (-w).relu())
    assert check_local_nash(layer, solution, w).passed.all()
    on_corner = Solution(0 * solution.z, solution.status, solution.residual, solution.iterations)
    curvature = check_local_nash(layer, on_corner, w).curvature[:, 0]
    assert curvature.tolist() == [-math.inf, -math.inf, math.inf, math.inf]


def test_the_nash_check_sees_a_norms_curvature():
    layer = MCPLayer(program(2, lambda x, p: x.norm() + (x[0] - p) ** 2 / 2, {"p": ()}))
    p = tensor([0.5, 1.5, 5.0])
    close(check_local_nash(layer, layer(p), p).curvature[:, 0], [math.inf, 1.0, 0.25])


def test_slopes_of_corners_that_coincide_agree():
    """At zero the inner slope and the outer could multiply to a negative one."""
    layer, p = MCPLayer(nearest(lambda x: x.relu().norm())), 0.3 * randn(64, 6)
    positive = p.relu()
    right = p - positive / positive.norm(dim=1, keepdim=True).clamp(min=1)
    for init in (None, 0 * p):
        close(layer(p, init=init).z, right)


def test_a_game_with_corners_in_costs_and_a_shared_cone(backend):
    def player(i, coupling):
        return Player(
            3,
            lambda xs, p: (
                (xs[i] - p[i]).square().sum() / 2 + coupling * xs[0] @ xs[1] + xs[i].abs().sum() / 2
            ),
        )

    game = Game(
        [player(0, -0.2), player(1, 0.3)],
        shared_inequality=lambda xs, p: 1 - (xs[0] + xs[1]).norm(),
        params={"p": (2, 3)},
    )
    layer, p = MCPLayer(game, backend=backend), 2 * randn(8, 2, 3)
    solution = layer(p)
    (x, y), price = solution.primals, solution.shared_inequality_multipliers[:, None]
    force = price * functional.normalize(x + y)
    close(x, functional.softshrink(p[:, 0] + 0.2 * y - force))
    close(y, functional.softshrink(p[:, 1] - 0.3 * x - force))
    assert (
        (x == 0).any() and (price > 0).any() and check_local_nash(layer, solution, p).passed.all()
    )


def test_a_detached_tensor_stays_detached():
    layer = MCPLayer(nearest(lambda x: (x - x.detach() / 2).abs().sum() / 2))
    p = randn(16, 6)
    close(layer(p).z, functional.softshrink(p))


def test_a_gradient_that_no_grad_stops_is_kept_as_written():
    def penalty(x):
        with torch.no_grad():
            scale = 1 + x.square()
        return (scale * x.abs()).sum() / 10

    layer, p = MCPLayer(nearest(penalty)), 2 + torch.rand(4, 6, dtype=torch.float64)
    x = layer(p).z
    close(x + (1 + x.square()) / 10, p)
    with pytest.warns(SolveWarning, match="no help here because no_grad"):
        layer(p / 100)


@without_tape
def test_corners_beside_a_custom_function_are_named():
    class Twice(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda x: 2 * x)
        setup_context = staticmethod(lambda *_: None)
        backward = staticmethod(lambda _, grad: 2 * grad)

    layer = MCPLayer(nearest(lambda x: Twice.apply(x).abs().sum()), max_iterations=20)
    with pytest.warns(SolveWarning, match="no help here because a function cannot be traced"):
        layer(ONES / 2)
    with pytest.warns(SolveWarning, match="Furthest off"):
        torch.func.grad(lambda target: layer(target).z.sum())(ONES / 2)


def test_a_learned_weight_and_a_mask():
    weight = nn.Parameter(torch.zeros(()))

    def cost(x, p, chosen):
        return (x - p).square().sum() / 2 + weight * torch.where(chosen, x, 0).abs().sum()

    layer = MCPLayer(program(6, cost, {"p": 6, "chosen": 6}))
    p, chosen = randn(16, 6), torch.rand(16, 6) < 0.5
    close(layer(p, chosen).z, p)
    with torch.no_grad():
        weight += 0.5
    x = layer(p, chosen).z
    close(x, functional.softshrink(p).where(chosen, p))
    close(gradient(x, weight), -(x.sign() * chosen).sum(), 1e-6)


@without_tape
def test_corners_with_no_tape():
    def penalty(x):
        return x.abs().sum() / 2 + 0 * torch.special.i0(x).sum()

    layer, p = MCPLayer(nearest(penalty)), randn(8, 6, grad=True)
    assert "torch.func" in layer.explain(p)
    close(gradient(layer(p).z, p), p.abs() > 0.5)


def test_a_relu_network_as_dynamics(backend):
    _, step, game = network_task([16], 6)
    layer, start = MCPLayer(game, backend=backend), randn(8, 1, 2)
    solution = layer(start)
    assert largest_gain(step, stage_cost, start, solution.controls[0]) < 1e-11
    assert (
        corner_count(layer, start) == 96 and check_local_nash(layer, solution, start).passed.all()
    )


def test_two_wide_layers_over_twenty_steps():
    net, step, game = network_task([32, 32], 20)
    layer, start = MCPLayer(game), randn(32, 1, 2)
    controls = layer(start).controls[0]
    assert largest_gain(step, stage_cost, start, controls) < 1e-11
    assert "dense products" in layer.explain(start)

    solution, direction = layer(start[:4]), randn(32, 32)
    slope = (gradient(solution.controls[0], net[2].weight) * direction).sum()
    with torch.no_grad():
        sums = []
        for change in (1e-8, -2e-8):
            net[2].weight += change * direction
            sums.append(layer(start[:4], init=solution).controls[0].sum())
    close(slope, (sums[0] - sums[1]) / 2e-8, 1e-4)


def drift(x, u):
    return torch.cat([x[..., :2] + 0.2 * x[..., 2:], x[..., 2:] + 0.2 * u], -1)


@pytest.mark.parametrize(
    ("step", "effort"),
    [
        (drift, lambda u: u.abs().sum(-1)),
        (drift, lambda u: 2 * u.norm(dim=-1)),
        (lambda x, u: drift(x, u.clamp(-0.5, 0.5)), lambda u: 0),
        (lambda x, u: drift(x, functional.softshrink(u, 0.3)), lambda u: 0),
        (lambda x, u: drift(x, u + 10 * (-x[..., :2] - 0.3).relu()), lambda u: 0),
    ],
    ids=["fuel", "thrust", "saturation", "dead zone", "wall"],
)
def test_control_with_corners(step, effort):
    def cost(xs, us):
        return stage_cost(xs, us) + effort(us[0])

    agent = Agent(dynamics.Dynamics(step, 4, 2), cost, control_bounds=(-2, 2))
    planner, start = RecedingHorizon(TrajectoryGame([agent], 12)), randn(16, 1, 4)
    assert largest_gain(step, cost, start, planner.layer(start).controls[0]) < 1e-11
    assert planner(start, steps=3).solved.all()


JUMPS = {
    "sign": lambda x: x.sign(),
    "floor": lambda x: 2 * x.floor() + 1,
    "remainder": lambda x: x - (x % 3) + 1.5,
    "where": lambda x: torch.where(x > 0, 1.0, -1.0),
    "a comparison": lambda x: 2 * (x > 0) - 1,
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_failure_names_the_jump_and_its_line(name):
    jump = JUMPS[name]
    problem = MCP(
        lambda z, p: z + jump(z) - p.floor() - 0.5, [-math.inf], math.inf, params={"p": 1}
    )
    with pytest.warns(SolveWarning, match="F may jump") as caught:
        MCPLayer(problem)(tensor([0.5]))
    listed = [line for line in str(caught[0].message).splitlines() if line.startswith("  ")]
    assert len(listed) == 1 and listed[0].endswith(",")
    assert listed[0].startswith(f"  {name} at {__file__}:{jump.__code__.co_firstlineno}: ")


def test_a_jump_in_dynamics_is_named_and_a_corner_is_not():
    def step(x, u):
        return x + u - 0.5 * u.sign()

    agent = Agent(
        dynamics.Dynamics(step, 1, 1),
        lambda xs, us: us[0].abs().sum(),
        control_bounds=(0.1, 0.2),
        state_bounds=(5, 6),
    )
    with pytest.raises(SolveError, match=r"sign at .*: return x \+ u") as caught:
        MCPLayer(TrajectoryGame([agent], 2), on_failure="raise")(tensor([[0.0]]))
    assert str(caught.value).count(__file__) == 1


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("side", [-1, 1])
def test_an_init_keeps_its_side_of_an_obstacle(side, power):
    def cost(xs, us):
        return (xs[0][:2] - tensor([2.0, 0.0])).square().sum() + us[0].abs().sum() / 4

    def clearance(xs, us):
        return xs[0][:2].norm() ** power - 0.8**power

    agent = Agent(dynamics.Dynamics(drift, 4, 2), cost, constraints=clearance)
    angles = torch.linspace(math.pi, 0, 21, dtype=torch.float64)[1:]
    states = torch.stack([2 * angles.cos(), 2 * side * angles.sin(), 0 * angles, 0 * angles], 1)
    init = (functional.pad(states.flatten(), (0, 40)),)
    start = tensor([[-2.0, -0.3 * side, 0, 0]])
    (path,) = MCPLayer(TrajectoryGame([agent], 20))(start, init=init).states
    assert side * path[path[:, 0].abs().argmin(), 1] > 0.5


@pytest.mark.parametrize(
    ("penalty", "length"),
    [
        (lambda x: -x.abs().sum(), 2**0.5),
        (lambda x: -x.norm(), 1.0),
        (lambda x: -x.relu().sum(), 2**0.5),
        (lambda x: x.sum() - x.relu().sum(), 2**0.5),
        (lambda x: -(x[:, None] - x).abs().sum() / 2, 2**0.5),
        (lambda x: x.min() - x.mean(), 0.5**0.5),
    ],
)
def test_a_symmetric_start_leaves_a_concave_corner(penalty, length):
    layer = MCPLayer(nearest(penalty, 2))
    close(layer(ZEROS[:2]).z.norm(), length)
    assert corner_count(layer, ZEROS[:2]) == 0


def test_a_start_at_rest_on_a_corner_of_the_dynamics():
    def step(x, u):
        return drift(x, u - x[2:].abs() / 2)

    agent = Agent(dynamics.Dynamics(step, 4, 2), stage_cost)
    layer, place = MCPLayer(TrajectoryGame([agent], 5)), randn(2, grad=True)
    assert torch.autograd.gradcheck(
        lambda p: layer(functional.pad(p, (0, 2))[None]).controls[0], place, check_forward_ad=True
    )


def test_with_simple_inequalities_sparse_data_and_any_batch():
    def cost(x, A, b):
        return (A @ x - b).square().sum() / 2 + x.abs().sum() / 2

    limits = {"inequality": lambda x, A, b: torch.cat([1 - x, x + 1])}
    layer = MCPLayer(program(6, cost, {"A": (6, 6), "b": 6}, **limits))
    A, b = torch.eye(6, dtype=torch.float64).to_sparse(), 2 * randn(3, 4, 6)
    right = functional.softshrink(b).clamp(-1, 1)
    close(layer(A, b).primals[0], right)
    close(torch.func.vmap(lambda b: layer(A.to_dense(), b).primals[0])(b), right)
    assert layer(A, b[:0]).z.shape == (0, 4, 18)


def test_a_bad_instance_leaves_the_others_alone():
    layer, p = MCPLayer(PROXIMAL["groups"][0], on_failure="ignore"), randn(3, 6)
    p[1, 0] = math.nan
    solution = layer(p.requires_grad_())
    assert solution.solved.tolist() == [True, False, True] and solution.z.isfinite().all()
    close(gradient(solution.z, p)[::2], gradient(shrink_pairs(p), p)[::2])
    assert not gradient(solution.z, p)[1].any()


def test_second_derivatives_where_values_pass_through_corners():
    def cost(x, p, radius):
        return (x - p).pow(4).sum() + (x - p).square().sum() + (x.abs().max() - 0.1).exp()

    def inside(x, p, radius):
        return torch.stack([radius - (p * x).abs().sum(), 9 - x.norm()])

    layer = MCPLayer(program(4, cost, {"p": 4, "radius": ()}, inequality=inside))
    p = tensor([[2, -2.1, 0.1, 1], [0.1, 0.2, -0.1, 0.05]], grad=True)
    assert (layer(p, 1.0).primals[0] == 0).any()
    assert torch.autograd.gradgradcheck(
        lambda *params: layer(*params).primals[0],
        (p, tensor(1.0, grad=True)),
        check_fwd_over_rev=True,
    )

    _, _, game = network_task([16], 6)
    planner, start = MCPLayer(game), randn(3, 1, 2, grad=True)
    near = planner(start)
    assert torch.autograd.gradgradcheck(lambda x: planner(x, init=near).controls[0].sin(), start)


@pytest.mark.parametrize(
    "masked",
    [
        lambda x, present: x.masked_fill(~present, -math.inf).max(),
        lambda x, present: -torch.where(present, -x, math.inf).amin(),
        lambda x, present: (x - 1e9 * ~present).max(),
    ],
)
def test_entries_masked_out_of_a_maximum(masked):
    def cost(x, p, present):
        return (x - p).square().sum() / 2 + masked(x, present)

    p = randn(32, 9, grad=True)
    present = torch.tensor([1, 0, 1, 1, 1, 0, 1, 0, 1]).bool()
    x = MCPLayer(program(9, cost, {"p": 9, "present": 9}))(p, present).z
    right = p.index_copy(1, present.nonzero()[:, 0], level_off(p[:, present]))
    close(x, right)
    close(gradient(x.sin(), p), gradient(right.sin(), p))


def test_limits_that_are_parameters_and_may_be_infinite():
    def cost(x, p, top):
        return (x - p).square().sum() / 2 + x.clamp(ZEROS, top).sum()

    p, top = randn(16, 6), tensor([math.inf, 100] * 3)
    close(MCPLayer(program(6, cost, {"p": 6, "top": 6}))(p, top).z, lower_hinge(p))


def test_a_games_own_function_takes_z_without_helpers():
    game, p = PROXIMAL["cone"][0], randn(6)
    assert game.F(randn(7), p).shape == (7,)
    with pytest.raises(ValueError, match=r"z must have 7 values.*got 15"):
        game.F(randn(15), p)
