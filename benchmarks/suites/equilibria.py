"""The kinds of equilibrium beside the open-loop one, on one thread."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import torch

from tests.problems import crossings
from torch_mcp import MCPLayer, check_local_nash, find_equilibria

from ..measure import Table, best_of, threads

_KINDS = {"open loop": {}, "feedback": {"information": "feedback"}, "leader": {"leader": 0}}


def run(config: Any) -> Iterator[Table]:
    with threads(1):
        rows = [row for limit in config.limits for row in _kinds(config, limit)]
        yield Table("kinds", "Random crossings of three unicycles", rows)
        rows = [_scenarios(count, config) for count in config.scenarios]
        yield Table("scenarios", "A contingency game", rows, ["set-up, s", "a step, microseconds"])
        rows = [_several(seed, config) for seed in range(config.scenes)]
        yield Table("several", "Three walkers pass each other", rows)


def _kinds(config: Any, limit: float | None) -> Iterator[dict[str, Any]]:
    given, plain = crossings.sample_crossings(config.batch), 0.0
    games = {
        name: (crossings.crossing(config.horizon, limit, **x), given) for name, x in _KINDS.items()
    }
    games["two scenarios"] = (
        crossings.hedged(2, config.horizon, limit),
        crossings.sample_scenarios(config.batch, 2),
    )
    for name, (game, params) in games.items():
        layer = MCPLayer(game, on_failure="ignore")
        taken, solution = best_of(1 + config.repeats, functools.partial(layer, *params))
        plain, steps = plain or taken, solution.iterations.double()
        row = {"kind": name, "control limit": limit or "", "solved": int(solution.solved.sum())}
        row |= {"median steps": steps.median().item(), "ms": taken, "over open loop": taken / plain}
        if name == "open loop":
            row["check_local_nash / solve"] = (
                best_of(2, functools.partial(check_local_nash, layer, solution, *params))[0] / taken
            )
        yield row


def _scenarios(count: int, config: Any) -> dict[str, Any]:
    params, began = crossings.sample_scenarios(8, count), time.process_time()
    layer = MCPLayer(crossings.hedged(count, config.horizon), max_iterations=8, on_failure="ignore")
    layer(*params)
    first = time.process_time() - began
    taken, solution = best_of(3, functools.partial(layer, *params))
    step = 1e3 * taken / solution.iterations.sum().item()
    return {"scenarios": count, "set-up, s": first - taken / 1e3, "a step, microseconds": step}


def _several(seed: int, config: Any) -> dict[str, Any]:
    """The random starts are the plans that steady controls make, uniform within their bounds."""
    game, params = crossings.passing(), crossings.sample_passing(seed)
    layer, generator = MCPLayer(game, on_failure="ignore"), torch.Generator().manual_seed(seed)
    controls = 4 * torch.rand(3, config.starts, 1, 2, generator=generator, dtype=torch.float64) - 2
    init = game.rollout(params[0], controls.expand(-1, -1, game.horizon, -1).unbind(), params[1])
    ours, found = best_of(2, functools.partial(find_equilibria, layer, *params, most=32))
    theirs, tried = best_of(1, functools.partial(layer, *params, init=init))
    own, random = (crossings.ways(x[x.at_minimum].states) for x in (found, tried))
    return {
        "scene": seed,
        "ways": len(own),
        "from random starts": len(random),
        "missed": len(random - own),
        "ms": ours,
        "share of their time": ours / theirs,
    }
