"""The experiment's settings. `configs/experiment/highway.yaml` says what each means."""

import math
from dataclasses import dataclass

from ..settings import BadSetting, Run, Training
from .recordings import TICK

PARTS = "predict", "react", "plan", "export"


@dataclass
class Settings(Training):
    data: str | None
    windows: str | None
    validation: list[str] | None
    credit: str
    parts: list[str]
    neighbours: int
    hidden: int
    batch: int
    game_steps: int
    weight_penalty: float
    players: int
    episodes: int
    moves: int


def check(run: Run) -> None:
    """All that can be checked before any file is read."""
    settings = run.settings
    if unknown := [part for part in settings.parts if part not in PARTS]:
        raise BadSetting(f"experiment.parts has {unknown[0]!r}. Use some of {', '.join(PARTS)}.")
    if "export" in settings.parts and "plan" not in settings.parts:
        raise BadSetting("experiment.parts has export, which replays the runs of plan. Add plan.")
    if not 2 <= settings.players <= settings.neighbours + 1:
        raise BadSetting(
            f"experiment.players must be from 2 to one more than experiment.neighbours, which is "
            f"{settings.neighbours}, got {settings.players}."
        )
    if not math.isclose(run.problem.dt, TICK * round(run.problem.dt / TICK)):
        raise BadSetting(f"problem.dt must be a multiple of {TICK}, got {run.problem.dt}.")
