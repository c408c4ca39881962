"""Lanes, discs and rotations: against closed forms, SciPy and finite differences."""

import math
import pickle

import pytest
import torch
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from torch_mcp import MCPLayer, Program, SolveWarning, check_local_nash
from torch_mcp.compiler._model import compile_problem
from torch_mcp.geometry import discs, lane_coordinates, rotation, rotation_vector

from .helpers import close, gradient, randn, tensor
from .problems import junction, merge


def between(first, last, count):
    return torch.linspace(first, last, count, dtype=torch.float64)


def circle(u):
    return 10 * torch.stack([u.cos(), u.sin()], -1)


def u_turn(s):
    """By arc length: 20 m west, half a circle of radius 5 to the right, and back."""
    angle = (s / 5).clamp(0, math.pi)
    x = -5 * angle.sin() + (-s).clamp(min=0) + (s - 5 * math.pi).clamp(min=0)
    return torch.stack([x, -5 * angle.cos()], -1)


def s_bend(u):
    return torch.stack([10 * u, 6 * u.sin()], -1)


def spiral(u):
    return (1 + u[:, None] / 6) * circle(u)


def stacked(points, place):
    return torch.stack(lane_coordinates(points, place), -1)


UNEVEN = tensor([1, 3, 1, 1, 2, 0.5, 3, 1, 0.4, 2, 3, 1, 1, 2, 2.5, 1]).cumsum(0) / 6
# With how far from it places lie, and how near the curve through those points comes to it.
CURVES = {
    "three quarters": (circle, between(0, 1.5 * math.pi, 25), 3, 6e-3),
    "clockwise": (circle, between(1.5 * math.pi, 0, 25), 3, 6e-3),
    "uneven": (circle, UNEVEN, 3, 2e-2),
    "U-turn": (u_turn, between(-20, 20 + 5 * math.pi, 57), 2, 8e-2),
    "S-bend": (s_bend, between(0, 2 * math.pi, 25), 3, 4e-2),
    "spiral": (spiral, between(0, 4 * math.pi, 80), 2, 6e-3),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", CURVES)
def test_places_beside_a_known_curve(name, dtype):
    curve, knots, reach, tol = CURVES[name]
    dense = curve(between(knots[0], knots[-1], 30_001))
    steps = torch.view_as_complex(dense.diff(dim=0))
    along = steps.abs().cumsum(0) - steps.abs() / 2
    heading = steps[0].angle() + (steps / torch.cat([steps[:1], steps[:-1]])).angle().cumsum(0)
    offset = reach * (2 * torch.rand(len(steps), dtype=torch.float64) - 1)
    places = (dense[1:] + dense[:-1]) / 2 + torch.view_as_real(1j * offset * steps.sgn())
    found = stacked(curve(knots).to(dtype), places[::50].to(dtype))
    error = found - torch.stack([along, offset, heading], -1)[::50]
    error[:, 2] -= 2 * math.pi * (error[0, 2] / (2 * math.pi)).round()  # due west is π or -π
    assert found.dtype == dtype and error.abs().max() < tol


def test_the_foot_is_the_nearest_point_of_the_curve_itself():
    """With few points, and sharp turns. The curve is found as places with no offset."""
    points = tensor([[0, 0], [9, 1], [13, 5], [11, 9], [4, 8], [0, 11], [2, 16]])
    places = 25 * torch.rand(3000, 2, dtype=torch.float64) - 5
    along, offset, heading = lane_coordinates(points, places)
    feet = places - offset[:, None] * torch.stack([-heading.sin(), heading.cos()], -1)
    close(stacked(points, feet), torch.stack([along, 0 * offset, heading], -1), 1e-4)
    is_inside = (along > 0) & (along < lane_coordinates(points, points[-1])[0])
    least = torch.cdist(places[is_inside], feet[is_inside]).amin(1)
    excess = offset[is_inside].abs() - least
    assert excess[least < 3].max() < 1e-6
    assert excess.quantile(0.98) < 1e-6  # the rest lie between two stretches
    close(lane_coordinates(points, points)[1], 0, 1e-12)


def test_it_goes_on_straight():
    points = circle(between(0, math.pi, 25))
    beyond = tensor([[9, -0.01], [9, -1e3], [-12, -0.01], [-12, -1e3]])
    found = stacked(points, beyond)
    close(found[:, 2], tensor([0.5, 0.5, 1.5, 1.5]) * math.pi, 1e-5)
    close(found[::2, :2], [[-0.01, 1], [10 * math.pi + 0.01, -2]], 1e-3)
    close(found[1::2, :2], [[-1e3, 1], [10 * math.pi + 1e3, -2]], 1e-2)
    crossed = circle(between(0, 1.5 * math.pi, 25))  # whose ends cross at (10, -10)
    close(lane_coordinates(crossed, tensor([[5, -9], [20, -9], [50, -9], [9, -30]]))[1], 1, 1e-3)
    close(stacked(tensor([[1, 1], [4, 5]]), tensor([1, 6])), [4, 3, math.atan2(4, 3)], 1e-12)


def test_two_derivatives_are_continuous_across_the_points_and_the_ends():
    points = s_bend(tensor([1, 1.5, 3, 3.6, 5]))
    heading = lane_coordinates(points, points)[2]
    forwards = torch.stack([heading.cos(), heading.sin()], -1)
    beside = points + forwards.flip(-1) * tensor([-1, 1])
    hessian = torch.func.vmap(torch.func.hessian(lambda place: stacked(points, place)))
    close(hessian(beside - 1e-7 * forwards), hessian(beside + 1e-7 * forwards), 1e-5)


def test_three_derivatives_by_the_points_and_the_place():
    points = s_bend(tensor([1, 1.5, 3, 3.6, 5])).requires_grad_()
    places = tensor([[8, 3], [10.3, 5.6], [20, 3], [33, 2], [49.8, -5], [70, 0]], grad=True)

    def slopes(points, places):
        return gradient(stacked(points, places).sin(), points, places, create_graph=True)

    given = points, places
    assert torch.autograd.gradcheck(stacked, given, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradcheck(slopes, given, fast_mode=True)
    assert torch.autograd.gradgradcheck(slopes, given, fast_mode=True, atol=1e-4)


def test_lanes_and_places_broadcast():
    lanes, places = circle(UNEVEN[:6]) + 0.2 * randn(3, 1, 6, 2), 5 * randn(4, 2)
    found = stacked(lanes, places)
    close(found, torch.stack([torch.stack([stacked(x[0], p) for p in places]) for x in lanes]))
    close(torch.func.vmap(stacked, (0, None))(lanes, places), found)
    assert stacked(lanes, places[:0]).shape == (3, 0, 3)
    whole = stacked(torch.tensor([[0, 0], [2, 0]]), torch.tensor([1, 3]))
    assert whole.dtype == torch.float32 and whole.tolist() == [1, 3, 0]
    with torch.autocast("cpu"):
        close(stacked(lanes.float(), places.float()), found.float(), 1e-3)


def test_awkward_places_and_points():
    points = circle(between(0, 1.5 * math.pi, 25))
    centre = tensor([0, 0], grad=True)
    found = stacked(points, centre)
    close(found[1], 10, 1e-3)
    assert found.isfinite().all() and gradient(found, centre).isfinite().all()
    assert stacked(points, tensor([math.nan, 0])).isnan().all()
    for repeated in 0, 12, 24:
        order = sorted([*range(25), repeated])
        assert stacked(points[order], 1.1 * points).isnan().all()


def test_in_a_problem_it_is_hoisted_and_has_no_corner_or_jump():
    for count in 2, 9, 40:

        def cost(x, points):
            turned = rotation_vector(rotation(torch.cat([x, x[:1]])) @ rotation(x[[1, 0, 0]]))
            centres, _ = discs(turned, 4, 2, 1)
            return stacked(points, centres[0]).square().sum()

        model = compile_problem(Program(2, cost, params={"points": (count, 2)}), {})
        assert model.compiled.has_tape and model.compiled.size == 2
        assert not (model.jumps or model.trace.cornered or model.trace.stops_gradient)
        assert len(model.hoisted) == 1


def test_a_solution_on_a_lane_has_second_derivatives():
    def cost(x, points, goal):
        along, offset, heading = lane_coordinates(points, x)
        return (along - goal) ** 2 + (offset - 1) ** 2 + 9 * (heading - 2) ** 2

    params = {"points": (5, 2), "goal": ()}
    program = Program(2, cost, params=params, initial_guess=lambda points, goal: points[2])
    layer = pickle.loads(pickle.dumps(MCPLayer(program, tol=1e-11)))
    given = circle(tensor([0, 0.4, 1, 1.3, 2])).requires_grad_(), tensor([6, 12], grad=True)

    def places(*given):
        return layer(*given).x

    close(lane_coordinates(given[0], places(*given))[1], 1)
    assert torch.autograd.gradcheck(places, given, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(places, given, fast_mode=True, atol=1e-4)


def test_cars_keep_to_lanes_that_turn():
    given = junction.sample_junctions(12, cars=3)
    layer = MCPLayer(junction.lane_game(junction.POINTS, cars=3))
    solution = layer(*given)
    assert check_local_nash(layer, solution, *given).passed.all()
    states = torch.stack(solution.states, 1)
    turns = (states[..., -1, 2] - given[0][..., 2]) / (math.pi / 2)
    ways = torch.view_as_complex(given[1].diff(dim=-2))
    wanted = (ways[..., -1] / ways[..., 0]).angle() / (math.pi / 2)
    assert set(wanted.round().flatten().tolist()) == {-1, 0, 1}
    assert (turns - wanted).abs().median() < 0.1 and (turns * wanted).min() > -1e-9
    clearances = torch.func.vmap(merge.clearance)(*(states[:, i].flatten(0, 1) for i in (0, 1)))
    assert clearances.min() > -1e-7


def test_repeated_points_fail_only_the_scene_that_reads_them():
    start, lanes, weights, _ = junction.sample_junctions(1, cars=2)
    lanes = (lanes * tensor([1, 0])[:, None, None]).requires_grad_()
    layer = MCPLayer(junction.lane_game(junction.POINTS, cars=2, horizon=3))
    with pytest.warns(SolveWarning, match="1 NON_FINITE_INPUT, first at .1."):
        solution = layer(start, lanes, weights, [[True, False], [True, True]])
    by_lanes = gradient(solution.controls[0], lanes)[0]
    assert by_lanes.isfinite().all() and by_lanes[0].any() and not by_lanes[1].any()


def test_discs_cover_their_rectangle_and_no_smaller_ones_would():
    pose, length = randn(5, 3), 1 + 4 * torch.rand(5, dtype=torch.float64)
    centres, radius = discs(pose, length, 1.8, 3)
    grid = torch.cartesian_prod(between(-0.5, 0.5, 13), between(-0.9, 0.9, 5))
    own = torch.complex(length[:, None] * grid[:, 0], grid[:, 1].expand(5, -1))
    covered = pose[:, None, :2] + torch.view_as_real(own * torch.exp(1j * pose[:, 2:]))
    close(torch.cdist(covered, centres).amin(2).amax(1), radius)
    close(discs(tensor([1, 2, math.pi / 2]), 4, 0, 2)[0], [[1, 1], [1, 3]])
    leaves = pose.requires_grad_(), length.requires_grad_()
    assert torch.autograd.gradgradcheck(lambda *x: discs(*x, 1.8, 2), leaves, fast_mode=True)


# With those on either side of where each function changes from its series.
ANGLES = tensor([0, 1e-30, 1e-8, 1e-3, 0.97, 0.99, math.pi / 2, 1.99, 2.01, 3, math.pi - 1e-5])
AXES = tensor([[1, 0, 0], [0, -1, 0], [0, 0, 1], [0.6, 0, -0.8], [2 / 3, -2 / 3, 1 / 3]])
VECTORS = (ANGLES[:, None, None] * AXES).flatten(0, 1)
DTYPES = pytest.mark.parametrize("dtype, tol", [(torch.float64, 1e-14), (torch.float32, 4e-6)])


def skew(vector):
    return torch.linalg.cross(torch.eye(3).to(vector), vector.expand(3, 3))


@DTYPES
def test_rotations_agree_with_scipy(dtype, tol):
    matrices = torch.tensor(Rotation.from_rotvec(VECTORS.numpy()).as_matrix())
    close(rotation(VECTORS.to(dtype)).double(), matrices, tol)
    error = (rotation_vector(matrices.to(dtype)) - VECTORS).norm(dim=1)
    assert (error <= tol * VECTORS.norm(dim=1)).all()
    close(rotation(tensor([20, -30, 10]).to(dtype)), expm(skew(tensor([20, -30, 10]))), 100 * tol)
    half_turns = 2 * AXES[:, :, None] * AXES[:, None] - torch.eye(3)
    close((rotation_vector(half_turns.to(dtype)) * AXES).sum(1).abs(), math.pi, tol)


@DTYPES
def test_two_derivatives_of_rotations(dtype, tol):
    """Those of the matrix exponential, and the identity's for the way there and back."""

    def both(function, x):
        slopes = torch.func.jacrev(function)
        return [torch.func.vmap(f)(x).double() for f in (slopes, torch.func.jacfwd(slopes))]

    expected = both(lambda x: torch.linalg.matrix_exp(skew(x)), VECTORS)
    for pair in zip(both(rotation, VECTORS.to(dtype)), expected, strict=True):
        close(*pair, max(tol, 1e-12))
    first, second = both(lambda x: rotation_vector(rotation(x)), VECTORS.to(dtype))
    close(first, torch.eye(3), 3 * tol)
    close(second, 0, 10 * tol)


def test_a_matrix_that_is_nearly_a_rotation():
    """At a quarter turn about an axis, two columns are equally good."""
    matrices = rotation(VECTORS[[0, 30, 31, 34, 48]]).requires_grad_()
    assert torch.autograd.gradcheck(rotation_vector, matrices)
    assert torch.autograd.gradgradcheck(rotation_vector, matrices, fast_mode=True)
    noisy = matrices.detach() + 1e-3 * randn(5, 3, 3)
    left, _, right = torch.linalg.svd(noisy)
    close(rotation(rotation_vector(noisy)), left @ right, 1e-8)


@pytest.mark.parametrize(
    "function, given, error, message",
    [
        (lane_coordinates, ([[0, 0], [1, 1]], randn(2)), TypeError, "points must be a real tensor"),
        (
            lane_coordinates,
            (randn(2, 5), randn(2)),
            ValueError,
            r"\(\.\.\., count, 2\), got \(2, 5",
        ),
        (lane_coordinates, (randn(1, 2), randn(2)), ValueError, "at least two rows"),
        (lane_coordinates, (randn(5, 2), randn(4)), ValueError, r"place.*state\[\.\.\., :2\]"),
        (lane_coordinates, (randn(3, 5, 2), randn(4, 2)), ValueError, "do not broadcast"),
        (discs, (randn(4), 4, 2, 2), ValueError, r"pose must have shape \(\.\.\., 3\)"),
        (discs, (randn(3), -4, 2, 2), ValueError, "length must be at least 0"),
        (discs, (randn(3), 4, 2, 0), ValueError, "count must be at least 1"),
        (rotation, (randn(3, 2),), ValueError, "vector must have shape"),
        (rotation_vector, (randn(3),), ValueError, r"matrix must have shape \(\.\.\., 3, 3\)"),
    ],
)
def test_bad_arguments_are_named(function, given, error, message):
    with pytest.raises(error, match=message):
        function(*given)
