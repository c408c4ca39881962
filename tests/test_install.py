import shutil
import zipfile

import pytest

from .helpers import ROOT, run_python
from .test_docs import code_blocks

# Makes every folder look read-only to numba, even for root.
NOWHERE_TO_WRITE = """
import numba.core.caching
def refuse(self):
    raise PermissionError
numba.core.caching._CacheLocator.ensure_cache_path = refuse
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("install")
    source = folder / "source"
    shutil.copytree(
        ROOT / "torch_mcp", source / "torch_mcp", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run_python("-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source, cwd=folder)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")
    return folder / "site"


def test_a_read_only_wheel_runs_the_readme_and_logs_its_compilation(installed, tmp_path):
    code = NOWHERE_TO_WRITE + code_blocks(ROOT / "README.md")[0]
    code += (
        "import torch_mcp; print(torch_mcp.__file__, bool(solution.solved.all()), theta.grad.shape)"
    )
    printed = run_python("-c", code, cwd=tmp_path, env={"PYTHONPATH": str(installed)})
    assert f"{installed / 'torch_mcp' / '__init__.py'} True torch.Size([1024, 2])" in printed
    assert "is compiling" in printed and not list(installed.rglob("*.nbi"))
    assert (installed / "torch_mcp" / "py.typed").exists()


def test_a_second_process_compiles_nothing():
    code = code_blocks(ROOT / "README.md")[0] + "MCPLayer(mcp, backend='klu')(theta)"
    run_python("-c", code)
    assert "compiling" not in run_python("-c", code)


def test_a_first_solve_does_not_wait_for_dynamo_to_import():
    code = """
import sys, torch
from torch_mcp import QP, MCPLayer, families
MCPLayer(families.lane_change(3))(families.sample_road(1).requires_grad_()).z.sum().backward()
layer, params = MCPLayer(QP(500)), (torch.eye(500), torch.ones(500))
assert layer(*params).solved and "torch.func" in layer.explain(*params)
print("imported:", "torch._dynamo" in sys.modules)
"""
    assert "imported: False" in run_python("-c", code)
