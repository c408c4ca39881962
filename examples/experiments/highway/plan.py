"""Part 3: change lanes with a planner that expects the others to react, and one that does not."""

from collections.abc import Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import torch

from . import drawing
from .bodies import distances, outlines
from .intervals import Scores
from .traffic import Drive
from .vectors import in_frame

_ARRIVED = 0.5  # metres from the centre of the lane
_SIGHT = 20.0  # metres, beyond which a car counts for neither gaps nor braking
_HALF_LANE = 1.8


def compare(
    reacting: Sequence[Drive], constant: Sequence[Drive], folder: Path, credit: str
) -> dict[str, Any]:
    """The two have the same episodes."""
    drives = {"reacting": reacting, "constant_velocity": constant}
    measured = {name: [measure(x) for x in own] for name, own in drives.items()}
    values = {
        (name, key): torch.tensor([x[key] for x in own], dtype=torch.float64)
        for name, own in measured.items()
        for key in own[0]
    }
    groups = [x.episode.case.group for x in reacting]
    metrics: dict[str, Any] = {"episodes": len(groups), "differences": {}}
    for name, own in drives.items():
        moves = [move for x in own for move in x.moves]
        metrics[name] = {
            "lane_changes": int(values[name, "lane_change"].sum()),
            "collisions": int((values[name, "least_gap"] == 0).sum()),
            "least_gap": _spread(values[name, "least_gap"], "min"),
            "hardest_braking": _spread(values[name, "braking"], "max"),
            "followers_hardest_braking": _spread(values[name, "followers_braking"], "max"),
            "solved_share": sum(x.is_solved for x in moves) / len(moves),
            "traffic_solved_share": sum(x.is_traffic_solved for x in moves) / len(moves),
        }
    changes = {
        key: values["reacting", key] - values["constant_velocity", key]
        for key in measured["reacting"][0]
    }
    scores = Scores(changes, groups)
    for key, mean in scores.means().items():
        metrics["differences"][key] = {"mean": mean, "interval": scores.interval(itemgetter(key))}
    # The picture has a change that only one of them makes, if any, on the plainest map.
    maps = [len(x.episode.case.example.recording.lanes.lanelets) for x in reacting]
    shown = max(range(len(maps)), key=lambda k: (abs(changes["lane_change"][k]), -maps[k]))
    pair = {"Expects them to react": reacting[shown], "Expects constant velocity": constant[shown]}
    drawing.draw_drives(pair, credit, folder / "highway_plan.png")
    return metrics


def _spread(values: torch.Tensor, worst: str) -> dict[str, float]:
    return {"mean": values.mean().item(), "worst": getattr(values, worst)().item()}


def measure(drive: Drive) -> dict[str, float]:
    """A lane change is made if the ego ends in the new lane, and has touched nobody."""
    ego = drive.episode.ego
    places, headings = drive.track()
    corners = outlines(places, headings, drive.scene.cars.size)
    gap = distances(corners, torch.tensor([ego]), _SIGHT).min().item()
    braking = torch.stack([-move.controls[:, 0] for move in drive.moves], 1).relu()
    ends = slice(drive.moves[0].path.shape[1] - 1, None, drive.moves[0].path.shape[1])
    along, across = in_frame(places - places[ego], headings[ego])[:, ends].unbind(-1)
    follows = (along < 0) & (along > -_SIGHT) & (across.abs() < _HALF_LANE)
    return {
        "lane_change": float(abs(drive.moves[-1].offset) < _ARRIVED and gap > 0),
        "least_gap": gap,
        "braking": braking[ego].max().item(),
        "followers_braking": (braking * follows).max().item(),
    }
