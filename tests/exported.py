"""Exported C in a process of its own, under the address and undefined-behaviour sanitizers."""

import runpy
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torch_mcp import SparseValues, export_c

WARNINGS = "-pedantic -Wall -Wextra -Wshadow -Werror".split()
SANITIZED = [
    *"gcc -std=c99 -fno-sanitize-recover=all".split(),
    "-fsanitize=address,undefined,float-cast-overflow",
]
RESET, SOLVE, BACKWARD, MOVE = range(4)


def require(*programs):
    if missing := [x for x in programs if shutil.which(x) is None]:
        pytest.skip(f"it needs {' and '.join(missing)}")


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, (done.stdout + done.stderr)[-3000:]
    return done.stdout


def as_array(x):
    x = x.values if isinstance(x, SparseValues) else x
    return torch.as_tensor(x, dtype=torch.float64).detach().numpy().ravel()


class Robot:
    """It speaks to `exported.c`. `asked` counts the last solve's calls of `should_stop`."""

    def __init__(self, folder, compiler=SANITIZED, emulator=()):
        require(compiler[0], *emulator)
        self.folder = folder
        wrapper = runpy.run_path(str(folder / "robot.py"))
        self._params, self._result = wrapper["PARAMS"], wrapper["RESULT"]
        server = Path(__file__).with_suffix(".c")
        run(*compiler, *WARNINGS, "-I.", server, "robot.c", "-lm", "-o", "server", cwd=folder)
        self._process = subprocess.Popen(
            [*emulator, folder / "server"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self.reset()

    def close(self):
        self._process.communicate()
        assert self._process.returncode == 0

    def reset(self):
        self._ask([RESET, 0, 0, 0], 0)

    def move_workspace(self):
        self._ask([MOVE, 0, 0, 0], 0)

    def solve(self, *params, max_iterations=0, tol=0, stop_after=0):
        given = np.concatenate([[], *map(as_array, params)])
        assert given.nbytes == self._params.itemsize
        request = [SOLVE, max_iterations, tol, stop_after, *(given if len(given) else [0])]
        status, content = self._ask(request, self._result.itemsize)
        struct = np.frombuffer(content, self._result)
        result = SimpleNamespace(**{x: torch.tensor(struct[x][0]) for x in struct.dtype.names})
        assert result.status == status and result.z.isfinite().all()
        return result

    def cold(self, *params, **options):
        self.reset()
        return self.solve(*params, **options)

    def backward(self, grad_z):
        """A status, and the gradient by each parameter."""
        size = max(self._params.itemsize, 8)
        status, content = self._ask([BACKWARD, 0, 0, 0, *as_array(grad_z)], size)
        flat = np.frombuffer(content, np.float64)
        fields = self._params.fields.values()
        return status, [
            torch.tensor(flat[at // 8 :][: kind.itemsize // 8].reshape(kind.shape))
            for kind, at in fields
        ]

    def _ask(self, request, size):
        self._process.stdin.write(np.array(request, np.float64).tobytes())
        self._process.stdin.flush()
        answer = self._process.stdout.read(size + 16)
        assert len(answer) == size + 16, "the process ended"
        status, self.asked = np.frombuffer(answer[size:]).astype(int)
        return status, answer[:size]


def exporter(tmp_path_factory):
    """For a fixture. It yields a function that exports a module, and builds and starts it."""
    started = []

    def start(module, *example, **how):
        folder = tmp_path_factory.mktemp("export")
        export_c(module, *example, folder=folder, name="robot")
        started.append(Robot(folder, **how))
        return started[-1]

    yield start
    for robot in started:
        robot.close()


class InC(torch.autograd.Function):
    """z, for a batch whose instances are each solved from cold."""

    @staticmethod
    def forward(ctx, robot, *params):
        ctx.robot = robot
        ctx.instances = list(instances(params))
        return torch.stack([robot.cold(*own).z for own in ctx.instances])

    @staticmethod
    def backward(ctx, grad_z):
        rows = []
        for own, weights in zip(ctx.instances, grad_z, strict=True):
            is_solved = ctx.robot.cold(*own).status <= 1
            status, gradients = ctx.robot.backward(weights)
            assert (status == 0) == is_solved
            rows.append(gradients)
        pairs = zip(zip(*rows, strict=True), ctx.needs_input_grad[1:], strict=True)
        return None, *(torch.stack(own) if is_wanted else None for own, is_wanted in pairs)


def instances(params):
    """Sparse matrices are shared."""
    count = next(len(x) for x in params if torch.is_tensor(x))
    return ([x[k] if torch.is_tensor(x) else x for x in params] for k in range(count))
