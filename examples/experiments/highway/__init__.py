"""Learn a game from recorded traffic, plan against its drivers, and export the planner as C."""

import copy
from collections.abc import Sequence
from typing import Any

from ..settings import Run
from ..training import is_first
from . import dataset, export, options, plan, predict, react, traffic
from .motion import Motion
from .options import Settings
from .planner import make_planner
from .predictors import Predictors, fit

__all__ = ["PROBLEM", "Settings", "run"]

PROBLEM = "highway"


def run(run: Run) -> dict[str, Any]:
    settings = run.settings
    options.check(run)
    if "export" in settings.parts:
        export.find_compiler()
    motion = Motion(run.problem.horizon, run.problem.dt)
    data = dataset.load(run, motion.ticks)
    model = Predictors(run, motion).to(run.device)
    fit(run, model, data)
    metrics: dict[str, Any] = {}
    if not is_first():
        return metrics
    if "predict" in settings.parts:
        metrics |= predict.judge(model, data.cases, run.folder, settings.credit)
    if "react" in settings.parts:
        metrics["react"] = react.judge(model, data.cases, run.folder, settings.credit)
    if "plan" in settings.parts:
        metrics |= _plan(run, model, data.cases)
    return metrics


def _plan(run: Run, model: Predictors, cases: Sequence[dataset.Case]) -> dict[str, Any]:
    """The planner runs on the host, as its C would."""
    settings = run.settings
    seconds = settings.moves * model.motion.dt
    if not (episodes := traffic.find_episodes(cases, settings.episodes, seconds)):
        return {"plan": {"episodes": 0}}
    reader = copy.deepcopy(model.reader).cpu().double().requires_grad_(False)
    planner = make_planner(
        reader, model.motion, settings.players, settings.neighbours, **run.solver
    )
    reacting, constant = (
        traffic.drive(model, planner, episodes, settings.players, settings.moves, reacts)
        for reacts in (True, False)
    )
    metrics = {"plan": plan.compare(reacting, constant, run.folder, settings.credit)}
    if "export" in settings.parts:
        metrics["export"] = export.replay(planner, reacting, run.folder)
    return metrics
