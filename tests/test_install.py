import shutil
import subprocess

import pytest

from .helpers import ROOT, run_python
from .test_docs import code_blocks


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository with what a build needs."""
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(
        ROOT / "torch_mcp", folder / "torch_mcp", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    git = "git -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false"
    for command in ("init", "add .", "commit -m sources"):
        subprocess.run(f"{git} {command}".split(), cwd=folder, check=True, capture_output=True)
    return folder


def install(what, site):
    options = "--no-deps --no-index --no-build-isolation --no-compile --target"
    run_python("-m", "pip", "install", *options.split(), site, what, cwd=site.parent)
    assert (site / "torch_mcp" / "py.typed").exists()
    return site


def run_the_readme(site, **env):
    code = code_blocks(ROOT / "README.md")[0]
    code += "assert MCPLayer(nearest)(target).solved.all()\n"
    code += "import torch_mcp; print(torch_mcp.__file__, target.grad.shape, target.grad.any())"
    printed = run_python("-c", code, cwd=site.parent, env={"PYTHONPATH": str(site), **env})
    assert f"{site / 'torch_mcp' / '__init__.py'} torch.Size([1024, 2]) tensor(True)" in printed
    return printed


def test_a_wheel_runs_the_readme_with_nowhere_to_cache(source, tmp_path):
    run_python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source, cwd=source)
    site = install(next(tmp_path.glob("*.whl")), tmp_path / "site")
    printed = run_the_readme(site, TORCH_MCP_CACHE_DIR=str(site / "torch_mcp" / "py.typed"))
    assert "is compiling" in printed and printed.count("cannot cache") == 1


def test_a_git_url_runs_the_readme_with_the_cache_moved(source, tmp_path):
    site, cache = install(f"git+{source.as_uri()}", tmp_path / "site"), tmp_path / "cache"
    assert "is compiling" in run_the_readme(
        site, NUMBA_CACHE_DIR=str(cache), TORCH_MCP_CACHE_DIR=""
    )
    assert list(cache.rglob("*.stage"))


def test_a_second_process_compiles_nothing():
    code = code_blocks(ROOT / "README.md")[0] + "MCPLayer(nearest, backend='klu')(target)"
    run_python("-c", code)
    assert "compiling" not in run_python("-c", code)


def test_a_first_derivative_does_not_wait_for_dynamo_to_import():
    code = """
import sys, torch
from torch_mcp import MCP, QP, MCPLayer, families
plans = MCPLayer(families.lane_change(3))(families.sample_road(1).requires_grad_())
(plans.z.sum() + plans.objective.sum()).backward()
t = torch.ones(1, requires_grad=True)
z = MCPLayer(MCP(lambda z, t: z**3 - t, lambda t: 2 * t, None, params={"t": 1}))(t).z
torch.autograd.grad(z.square().sum(), t, create_graph=True)[0].backward()
layer, params = MCPLayer(QP(500)), (torch.eye(500) + 1, torch.ones(500, requires_grad=True))
layer(*params).x.sum().backward()
assert "torch.func" in layer.explain(*params)
print("imported:", "torch._dynamo" in sys.modules)
"""
    assert "imported: False" in run_python("-c", code)


def test_torch_func_in_a_problem_of_a_new_process():
    code = """
import torch
from torch_mcp import MCP, MCPLayer
slope = torch.func.grad(lambda z, t: (z - t).square().sum())
print(MCPLayer(MCP(slope, [0], None, params={"t": 1}))([2.0]).z)
"""
    assert "[2.]" in run_python("-c", code)
