"""For anyone with a GPU: `pytest -m gpu`. These have not run on one."""

import pytest
import torch

from torch_mcp import MCPLayer, families

from .helpers import close, gradient
from .problems import judges
from .problems.catalogue import CATALOGUE, check_entry

pytestmark = [
    pytest.mark.gpu,
    pytest.mark.parametrize("backend", ["auto", "cuda", "dense", "cudss"]),
]


@pytest.mark.parametrize("name", CATALOGUE)
def test_catalogue(name, backend):
    layer = MCPLayer(CATALOGUE[name].problem(), backend=backend)
    if name == "no tape" and backend == "cuda":
        with pytest.raises(ValueError, match="no tape.*lgamma"):
            check_entry(CATALOGUE[name], layer, "cuda")
    else:
        check_entry(CATALOGUE[name], layer, "cuda")


def test_games_on_a_side_stream(backend):
    theta = families.sample_merge(512).requires_grad_()
    expected = gradient(MCPLayer(families.lane_change())(theta).primals[0], theta)
    with torch.cuda.stream(torch.cuda.Stream()):
        solution = MCPLayer(families.lane_change(), backend=backend)(theta.cuda())
        assert solution.z.is_cuda and solution.status.is_cuda
        assert judges.lane_change_residual(solution.z.cpu(), theta).max() <= 1e-8
        close(gradient(solution.primals[0], theta), expected, 1e-5)
