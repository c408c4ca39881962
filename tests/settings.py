"""Prints the settings of PyTorch and of the process that using the library changes."""

import gc
import logging
import os
import random
import signal
import sys
import threading
import warnings

import numpy as np
import scipy.sparse.linalg  # noqa: F401
import scipy.special  # noqa: F401
import torch
import torch._dynamo.config
import torch._functorch.config
import torch._inductor.config


def read():
    configs = torch._dynamo.config, torch._functorch.config, torch._inductor.config
    found = {f"{x.__name__}.{k}": v for x in configs for k, v in x.get_config_copy().items()}
    found |= {f"environ.{k}": v for k, v in os.environ.items()}
    found |= {str(number): signal.getsignal(number) for number in signal.valid_signals()}
    getters = (
        *(torch.get_default_dtype, torch.get_default_device, torch.get_num_threads),
        *(torch.is_grad_enabled, torch.are_deterministic_algorithms_enabled),
        *(torch.is_anomaly_enabled, torch.get_float32_matmul_precision, np.geterr),
        *(np.get_printoptions, random.getstate, os.getcwd, gc.isenabled, gc.get_threshold),
        *(gc.get_freeze_count, sys.getrecursionlimit, sys.getswitchinterval, sys.gettrace),
        *(threading.stack_size, logging.root.getEffectiveLevel),
    )
    return (
        found
        | {getter.__name__: getter() for getter in getters}
        | {
            "generators": (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()),
            "warnings": [*warnings.filters],
            "logging": [*logging.root.handlers],
            "denormals": (torch.tensor(1e-310, dtype=torch.float64) * 0.5).item(),
            "modules": torch.nn.Module.__call__,
        }
    )


class Model(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def call_every_way(function):
    x, model = torch.ones(2, 1, requires_grad=True), Model(function)
    torch.func.hessian(lambda x: model(x).sum())(x)
    torch.compile(model, backend="aot_eager", fullgraph=True, dynamic=True)(x).sum().backward()
    torch.export.export(model, (x,)).module()(x).sum().backward()


def use_the_library():
    import torch_mcp as mcp

    def cost(xs, us):
        return (xs[0].exp() + us[0].square()).sum()

    line, start = mcp.dynamics.Dynamics(lambda x, u, *_: x + u, 1, 1), torch.ones(2, 1, 1)
    game = mcp.TrajectoryGame([mcp.Agent(line, cost, control_bounds=(-1, 1))], 2)
    layer = mcp.MCPLayer(game)
    call_every_way(lambda x: layer(x[..., None]).z)
    mcp.find_equilibria(layer, start)
    mcp.RecedingHorizon(game, time_limit=100.0)(start, steps=2)
    mcp.CrowdLayer(line, lambda x, u, _: cost([x], [u]), 2)(start[0], [[], []])


if __name__ == "__main__":
    call_every_way(torch.sin)  # what PyTorch itself changes does not count
    before = read()
    use_the_library()
    after = read()
    names = (name for name in before | after if before.get(name) != after.get(name))
    print("changed:", {name: (before.get(name), after.get(name)) for name in names})
