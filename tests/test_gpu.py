"""For anyone with a GPU: `pytest -m gpu`."""

import concurrent.futures
import contextlib
import importlib.util
import warnings
from types import SimpleNamespace

import pytest
import torch

from torch_mcp import QP, MCPLayer, RecedingHorizon, families
from torch_mcp.backends.cuda import _launch

from .helpers import close, gradient, randn
from .problems import crossings, judges
from .problems.catalogue import CATALOGUE, check_entry, cubic
from .test_crowds import test_small_groups_take_a_gpus_kernel_and_large_ones_the_host  # noqa: F401
from .test_cuda_kernel import (  # noqa: F401 - they run again, with the `cupy` below
    chosen,
    diffusion,
    standard_qp,
    test_a_closed_loop,
    test_a_deadline,
    test_a_game_that_starts_from_its_opening,
    test_a_game_with_no_potential_stays_in_the_kernel,
    test_a_learned_map,
    test_a_network_in_float32,
    test_a_rollout_fills_in_what_a_start_lacks,
    test_a_rule_of_ones_own,
    test_a_warm_start_and_a_guess,
    test_concave_corners_and_the_nash_test,
    test_corners,
    test_every_derivative_and_lost_factors,
    test_failures_are_named_and_leave_the_others_alone,
    test_hidden_unknowns,
    test_instances_out_of_steps_stay_on_the_device,
    test_options,
    test_sparse_and_bounded_qps,
)
from .test_cuda_table import (  # noqa: F401
    test_a_deadline_ends_the_later_rows,
    test_a_gradient_in_odd_units,
    test_a_qp_that_cannot_be_condensed_goes_to_the_host_only_for_a_certificate,
    test_fitted_units,
    test_other_starts,
    test_saddles_are_escaped_and_a_bad_init_is_left,
    test_the_host_pivots,
)

pytestmark = pytest.mark.gpu
needs_cudss = pytest.mark.skipif(not importlib.util.find_spec("nvmath"), reason="no nvmath")
BACKENDS = ["auto", "cuda", "dense", pytest.param("cudss", marks=needs_cudss)]
FAMILIES = {
    "lane game": lambda: (families.lane_change(), [families.sample_merge(2048)]),
    "long lane game": lambda: (families.lane_change(50), [families.sample_merge(300)]),
    "qp": lambda: (QP(32, 16), standard_qp(2048, 32, 16)),
}


@pytest.fixture
def cupy(monkeypatch):
    """The real device, in the stand-in's place."""
    launches, launch = [], _launch.Kernel.launch
    monkeypatch.setattr(_launch.Kernel, "launch", lambda *given: launches.append(launch(*given)))
    return SimpleNamespace(memory=SimpleNamespace(device=torch.device("cuda")), launches=launches)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", CATALOGUE)
def test_catalogue(name, backend, handed):
    layer = MCPLayer(CATALOGUE[name].problem(), backend=backend)
    if name == "no tape" and backend == "cuda":
        with pytest.raises(ValueError, match="no tape.*lgamma"):
            check_entry(CATALOGUE[name], layer, "cuda")
    else:
        check_entry(CATALOGUE[name], layer, "cuda")
    assert not handed


@pytest.mark.parametrize("backend", BACKENDS)
def test_games_on_a_side_stream(backend):
    theta = families.sample_merge(512).requires_grad_()
    expected = gradient(MCPLayer(families.lane_change())(theta).primals[0], theta)
    with torch.cuda.stream(torch.cuda.Stream()):
        solution = MCPLayer(families.lane_change(), backend=backend)(theta.cuda())
        assert solution.z.is_cuda and solution.status.is_cuda
        assert judges.lane_change_residual(solution.z.cpu(), theta).max() <= 1e-8
        close(gradient(solution.primals[0], theta), expected, 1e-5)


@contextlib.contextmanager
def waits():
    """Yields a list that gets PyTorch's warning of each."""
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "called a synchronizing")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield found
        finally:
            torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("name", FAMILIES)
def test_a_large_batch_waits_once_and_repeats_in_any_order_and_thread(name, handed):
    problem, params = FAMILIES[name]()
    layer, params = MCPLayer(problem, backend="cuda"), [x.detach().cuda() for x in params]

    def outcome(order):
        given = [x[order].requires_grad_() for x in params]
        z = layer(*given).z
        slopes = gradient(z.sin(), given[-1]).flatten(1)
        return torch.cat([z.detach(), slopes], 1)[order.argsort()]

    orders = [torch.randperm(len(params[0]), device="cuda") for _ in range(5)]
    first = outcome(orders[0])
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(first, x) for x in pool.map(outcome, orders[1:]))
    with waits() as found:
        z = layer(*params[:-1], params[-1].requires_grad_()).z
        assert len(found) == 1
        gradient(z, params[-1])
        assert len(found) == 2
    assert not handed


def test_a_planner_waits_once_more_than_its_layer():
    planner = RecedingHorizon(crossings.crossing(3, 0.3), backend="cuda")
    params = [x.cuda() for x in crossings.sample_crossings(2)]
    plan = planner.plan(*params, previous=planner.plan(*params))
    with waits() as found:
        planner.plan(*params, previous=plan)
    assert len(found) == 2


def test_a_cuda_graph_is_refused_by_name():
    layer, a = MCPLayer(cubic()), torch.ones(3, 1, device="cuda")
    with (
        torch.cuda.graph(torch.cuda.CUDAGraph()),
        pytest.raises(RuntimeError, match="CUDA graph cannot capture"),
    ):
        layer(2 * a)
    close(layer(2 * a).z.cpu(), 1, 1e-6)


@needs_cudss
def test_auto_takes_cudss_for_a_large_sparse_problem():
    """A constant field solves it, at which 1.5 z + z³ = t."""
    z = 1 + randn(16, 1).abs()
    t = (1.5 * z + z**3).cuda().requires_grad_()
    assert chosen(diffusion(16, 16, 16), t) == "cudss"
    solution = MCPLayer(diffusion(16, 16, 16))(t)
    close(solution.z.cpu(), z.expand(-1, 16**3))
    close(gradient(solution.z.mean(1), t).cpu(), 1 / (1.5 + 3 * z**2))
