"""Reading CommonRoad scenarios."""

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..settings import BadSetting
from .lanes import Lanelet, LaneMap

TICK = 0.1  # seconds between two recorded steps
_MOST_STEPS = 100_000


class Recording(NamedTuple):
    """Places are in metres from the middle of the map, and NaN while a car is out of view."""

    name: str
    ids: list[int]
    places: Tensor  # `(cars, steps, 2)`, of each rectangle's centre
    headings: Tensor  # `(cars, steps, 2)`, as unit vectors
    sizes: Tensor  # `(cars, 2)`: length and width
    lanes: LaneMap


def find_files(folder: str | None) -> dict[str, Path]:
    """The scenarios in a folder and below it, by their names."""
    if folder is None:
        raise BadSetting(
            "experiment.data is not set. Give a folder of CommonRoad scenarios, as in "
            "experiment.data=FOLDER. docs/highway.md says where to get some."
        )
    root = Path(folder).expanduser()
    if not root.is_dir():
        raise BadSetting(f"experiment.data={folder} is not a folder.")
    files: dict[str, Path] = {}
    for path in sorted(root.rglob("[!.]*.[xX][mM][lL]")):
        if files.setdefault(path.stem, path) != path:
            raise BadSetting(f"{path} and {files[path.stem]} have the same name. Remove one.")
    if not files:
        raise BadSetting(f"experiment.data={folder} has no .xml file. Unpack any archive first.")
    return files


def read_recording(path: Path) -> Recording:
    reader = _reader()
    try:
        scenario, _ = reader(str(path)).open()
    except Exception as error:  # commonroad-io has no error of its own, and raises many kinds
        raise BadSetting(
            f"{path} cannot be read as a CommonRoad scenario. {type(error).__name__}: {error}"
        ) from None
    try:
        return _convert(path.stem, scenario)
    except ValueError as error:
        raise BadSetting(f"{path} cannot be used: {error}.") from None


def _reader() -> type:
    """Imported late, so that the other experiments do not need it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # from the protobuf that it pins
            from commonroad.common.file_reader import CommonRoadFileReader
    except ImportError as error:
        raise BadSetting(
            f"experiment=highway needs commonroad-io ({error}). Run pip install '.[highway]'."
        ) from None
    return CommonRoadFileReader


def _convert(name: str, scenario: Any) -> Recording:
    if not math.isclose(scenario.dt, TICK):
        raise ValueError(f"its timeStepSize is {scenario.dt}, and must be {TICK}")
    lanelets = scenario.lanelet_network.lanelets
    if not lanelets:
        raise ValueError("it has no lanelet")
    cars = scenario.dynamic_obstacles
    tracks = [_track(car) for car in cars]
    steps = 1 + max((max(track) for track in tracks), default=0)
    poses = np.full((len(cars), steps, 3), np.nan)
    for row, track in zip(poses, tracks, strict=True):
        row[list(track)] = list(track.values())
    # Maps may be in a national grid, whose numbers are too large for single precision.
    middle = np.nanmedian(np.concatenate([x.center_vertices[:, :2] for x in lanelets]), 0)
    angles = torch.tensor(poses[..., 2]).float()
    return Recording(
        name=name,
        ids=[car.obstacle_id for car in cars],
        places=torch.tensor(poses[..., :2] - middle).float(),
        headings=torch.stack([angles.cos(), angles.sin()], -1),
        sizes=torch.tensor([_size(car) for car in cars]).float().view(-1, 2),
        lanes=LaneMap({x.lanelet_id: _lanelet(x, middle) for x in lanelets}),
    )


def _lanelet(given: Any, middle: np.ndarray) -> Lanelet:
    lanelet = Lanelet(
        left=given.left_vertices[:, :2] - middle,
        right=given.right_vertices[:, :2] - middle,
        successors=given.successor,
        has_sides=(bool(given.adj_left_same_direction), bool(given.adj_right_same_direction)),
    )
    if not 0 < np.ptp(lanelet.centre, axis=0).max() < math.inf:
        raise ValueError(f"lanelet {given.lanelet_id} has no length, or a point that is not finite")
    return lanelet


def _size(car: Any) -> tuple[float, float]:
    """A circle, as for a pedestrian, becomes the square around it."""
    shape = car.obstacle_shape
    diameter = 2 * getattr(shape, "radius", math.nan)
    size = getattr(shape, "length", diameter), getattr(shape, "width", diameter)
    if not all(0 < side < math.inf for side in size):
        raise ValueError(f"obstacle {car.obstacle_id} is not a rectangle or a circle with a size")
    return size


def _track(car: Any) -> dict[int, tuple[float, float, float]]:
    """The x and y of the centre, and the orientation, at each step."""
    if car.prediction is not None and not hasattr(car.prediction, "trajectory"):
        raise ValueError(f"obstacle {car.obstacle_id} has occupancy sets in place of a trajectory")
    later = car.prediction.trajectory.state_list if car.prediction else []
    shift = getattr(car.obstacle_shape, "origin_x_shift", 0.0)
    track = {}
    for state in [car.initial_state, *later]:
        step = state.time_step
        if not isinstance(step, int) or not 0 <= step < _MOST_STEPS or step in track:
            raise ValueError(
                f"obstacle {car.obstacle_id} has the time {step}. Each must be a whole number "
                f"from 0 to {_MOST_STEPS - 1}, and come once"
            )
        try:
            x, y, angle = map(float, (*state.position[:2], state.orientation))
        except (TypeError, AttributeError):  # a region or an interval, or it is missing
            x = y = angle = math.nan
        if not math.isfinite(x + y + angle):
            raise ValueError(
                f"obstacle {car.obstacle_id} has no exact position and orientation at step {step}"
            )
        track[step] = x - shift * math.cos(angle), y - shift * math.sin(angle), angle
    return track
