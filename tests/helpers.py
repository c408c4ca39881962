import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
without_tape = pytest.mark.filterwarnings("ignore::torch_mcp.SlowWarning")


def tensor(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def randn(*shape, grad=False):
    return torch.randn(shape, dtype=torch.float64, requires_grad=grad)


def close(found, expected, tol=1e-7):
    expected = torch.as_tensor(expected, dtype=found.dtype).expand_as(found)
    torch.testing.assert_close(found, expected, rtol=tol, atol=tol)


def gradient(output, *inputs, **options):
    gradients = torch.autograd.grad(output.sum(), inputs, retain_graph=True, **options)
    return gradients if len(inputs) > 1 else gradients[0]


def run_python(*arguments, cwd=ROOT, env=(), succeeds=True):
    """Run Python in a new process that imports this checkout. Returns all that it printed."""
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": str(ROOT), **dict(env)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=400,
    )
    assert (result.returncode == 0) == succeeds, result.stdout[-3000:]
    return result.stdout
