"""Part 1: how well each model predicts the test's cars."""

from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from . import drawing
from .bodies import overlaps
from .dataset import Case
from .intervals import Scores
from .motion import Motion
from .predictors import Forecast, Predictors

_PREFIXES = "", "without_game_", "constant_velocity_"


def judge(model: Predictors, cases: Sequence[Case], folder: Path, credit: str) -> dict[str, Any]:
    forecasts = model.forecast([case.example.scene for case in cases])
    pairs = list(zip(cases, forecasts, strict=True))
    measured = [_measure(model.motion, case, forecast) for case, forecast in pairs]
    values = {key: torch.cat([x[key] for x in measured]) for key in measured[0]}
    groups = [case.group for case in cases for _ in case.rows]
    scores = Scores(values, groups)
    case, forecast = max(pairs, key=lambda pair: _activity(pair[0]))
    path = model.motion.path(case.example.scene.cars, forecast.game)
    drawing.animate_prediction(case.example, path, credit, folder / "highway.gif")
    return scores.means() | {
        "solved_share": sum(bool(x.solved.all()) for x in forecasts) / len(cases),
        "games": len(cases),
        "windows": len(groups),
        "gain_in_ade": scores.gain("ade", "without_game_ade"),
        "gain_in_overlaps": scores.gain("overlaps", "without_game_overlaps"),
        "intervals": {key: scores.interval(itemgetter(key)) for key in values},
        "groups": scores.by_group(),
    }


def _measure(motion: Motion, case: Case, forecast: Forecast) -> dict[str, Tensor]:
    """For each of the case's windows."""
    cars, future = case.example.scene.cars, case.example.future
    controls = forecast.game, forecast.without_game, torch.zeros_like(forecast.game)
    values = {}
    for prefix, own in zip(_PREFIXES, controls, strict=True):
        path = motion.path(cars, own)
        errors = (path - future)[case.rows].norm(dim=-1)
        values[f"{prefix}ade"] = errors.mean(1)
        values[f"{prefix}fde"] = errors[:, -1]
        values[f"{prefix}overlaps"] = overlaps(cars, path, case.rows)
    return values | {"recorded_overlaps": overlaps(cars, future, case.rows)}


def _activity(case: Case) -> int:
    """How many cars move, and stay in view. The picture is chosen by this, and not by its error."""
    example = case.example
    return int(((example.future[:, -1] - example.scene.cars.place).norm(dim=-1) > 10).sum())
