"""How much `method="auto"` solves with default options, judged outside the solver."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tests.problems import classic, judges, others, variations
from torch_mcp import MCPLayer, Solution, Status, check_local_nash, families

from .. import cutest, maros_meszaros
from ..measure import Table, in_float64
from ..peers import ipopt
from .games import SAMPLERS

TOL = 1e-8


def run(config: Any) -> Iterator[Table]:
    rows = [*_cases(config), *_games(config), *_sparse_qps(config)]
    if config.maros_meszaros is None:
        print("Skipping the Maros-Meszaros QPs: pass suite.maros_meszaros=FOLDER.")
    else:
        rows.append(_maros_meszaros(Path(config.maros_meszaros).expanduser()))
    yield Table("convergence", "Convergence at the default tolerance", rows)
    if cutest.source_folder() is None:
        print("Skipping CUTEst: install the bench extra, which has optiprofiler.")
    else:
        yield from _cutest(cutest.NAMES if config.cutest == "all" else config.cutest)
    title = "Relative error of the gradient on 20 merge games, against central differences"
    yield Table("gradients", title, [_gradient_error(*case) for case in config.gradients])


def _cutest(names: Iterable[str]) -> Iterator[Table]:
    for half in "tuning", "held out":
        if own := [name for name in names if cutest.half_of(name) == half]:
            title = f"{len(own)} CUTEst programs, {half}. Steps are of those that Ipopt solves"
            yield Table(f"cutest_{half.split()[0]}", title, _beside_ipopt(map(_load_quietly, own)))


def _gradient_error(horizon: int, tol: float) -> dict[str, Any]:
    error = judges.lane_change_gradient_error(horizon, tol, families.sample_merge(20))
    return {"T": horizon, "tol": tol, "median": error.median().item(), "worst": error.max().item()}


def _row(
    name: str, results: list[tuple[Solution, Tensor]], among: Any = slice(None)
) -> dict[str, Any]:
    """`results` pairs each solution with whether the outside judge accepts it."""
    columns = zip(*((s.status, s.exact, s.iterations, good) for s, good in results), strict=True)
    status, exact, iterations, accepted = (
        torch.cat([x.reshape(-1) for x in column])[among] for column in columns
    )
    return {
        "problems": name,
        "count": len(status),
        "solved": int(((status <= Status.SOLVED_TO_ROUNDING) & accepted).sum()),
        "only to rounding": int((status == Status.SOLVED_TO_ROUNDING).sum()),
        "false SOLVED": int(((status == Status.SOLVED) & ~accepted).sum()),
        "of them, with no warning": int(((status == Status.SOLVED) & exact & ~accepted).sum()),
        "mean iterations": iterations.double().mean().item(),
    }


def _layer(problem: Any) -> MCPLayer:
    return MCPLayer(problem, on_failure="ignore")


def _cases(config: Any) -> Iterator[dict[str, Any]]:
    for label, cases in (("classic", classic.CASES), ("other kinds", others.CASES)):
        given, perturbed, rescaled = [], [], []
        for case in cases:
            layer = _layer(variations.as_problem(case))
            starts = (
                torch.stack(case.starts),
                variations.perturbed_starts(case, config.starts, config.seed),
            )
            for results, init in zip((given, perturbed), starts, strict=True):
                solution = layer(case.theta, init=init)
                results.append((solution, judges.case_residual(case, solution.z) <= TOL))
            rows, units, init = variations.random_units(case, config.rescalings, config.seed)
            solution = _layer(variations.in_other_units(case))(rows, units, init=init)
            rescaled.append((solution, judges.case_residual(case, solution.z * units) <= TOL))
        yield _row(label, given)
        yield _row(f"{label}, perturbed starts", perturbed)
        yield _row(f"{label}, rows or units times 1e-4 to 1e4", rescaled)


def _games(config: Any) -> Iterator[dict[str, Any]]:
    def solve(layer: MCPLayer, theta: Tensor, init: Any = None) -> list[tuple[Solution, Tensor]]:
        solution = layer(theta, init=init)
        return [(solution, judges.lane_change_residual(solution.z, theta) <= TOL)]

    for horizon, guess in config.games:
        layer = _layer(families.lane_change(horizon, guess=guess))
        for name, sample in SAMPLERS.items():
            label = f"{name}, T={horizon}" + ("" if guess else ", no guess")
            yield _row(label, solve(layer, sample(config.batch, config.seed)))
    layer, theta = _layer(families.lane_change()), families.sample_merge(config.batch, config.seed)
    moved = theta + 1e-3 * torch.randn(
        theta.shape, generator=torch.Generator().manual_seed(config.seed)
    )
    yield _row("merge, T=10, moved by 1e-3, warm", solve(layer, moved, layer(theta)))


def _sparse_qps(config: Any) -> Iterator[dict[str, Any]]:
    params = families.sample_sparse_qp(config.qps, seed=config.seed)
    solvable = torch.tensor(
        [bool(judges.random_qp_has_solution(*one)) for one in zip(*params, strict=True)]
    )
    solution = _layer(families.random_qp())(*params)
    results = [(solution, judges.random_qp_residual(solution.z, *params) <= TOL)]
    yield _row("sparse QPs with a solution", results, solvable)
    yield _row("sparse QPs without one", results, ~solvable)


def _maros_meszaros(folder: Path) -> dict[str, Any]:
    results = []
    for instance in maros_meszaros.read(folder):
        solution = _layer(instance.problem)(**instance.params)
        objective, violation = instance.errors(solution.x)
        results.append((solution, torch.tensor(bool(objective <= 1e-5 and violation <= 1e-6))))
    return _row("Maros-Meszaros", results)


def _load_quietly(name: str) -> cutest.Program:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # S2MPJ's own code warns
        return cutest.load(name)


@in_float64()
def _beside_ipopt(programs: Iterable[cutest.Program]) -> list[dict[str, Any]]:
    columns = "failed", "inexact", "saddle", "higher minimum", "steps"
    ours, theirs = Counter[str](), Counter[str]()
    for program in programs:
        layer = _layer(program.as_game())
        solution, (best, steps) = layer(), ipopt.solve(program)
        value, residual = program.judge(solution.z.numpy())
        gap = (value - best) / max(1, abs(value)) if best < math.inf else 0
        is_rounding = solution.status == Status.SOLVED_TO_ROUNDING and best < math.inf
        if not solution.solved:
            ours["failed"] += 1
        elif not (residual <= 1e-6 or (is_rounding and gap <= 1e-5)):
            ours["inexact"] += 1
        elif check_local_nash(layer, solution).curvature < -1e-6:
            ours["saddle"] += 1
        elif abs(gap) > 1e-5:
            (ours if gap > 0 else theirs)["higher minimum"] += 1
        if best < math.inf:
            ours["steps"] += int(solution.iterations)
        theirs.update({"steps": steps} if best < math.inf else ["failed"])
    judged = [("torch_mcp", ours, columns), ("Ipopt", theirs, (columns[0], *columns[3:]))]
    return [{"solver": name} | {k: counts[k] for k in keys} for name, counts, keys in judged]
