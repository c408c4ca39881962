"""Which cars are scored at which steps, and how scenarios are split for training and testing."""

import csv
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from scipy.cluster.hierarchy import DisjointSet

from ..settings import BadSetting
from .recordings import Recording
from .scenes import PAST

_EVERY = 5  # ticks between a car's windows
_LEAST_CHANGE = 0.05  # metres, between two moves that tell one car from another
_HELD_OUT = 4  # one group in so many


class Window(NamedTuple):
    """One car at one step. A group is a set of scenarios that must not be split."""

    scenario: str
    obstacle: int
    step: int
    group: str
    split: str


def read_windows(path: Path, scenarios: Collection[str]) -> list[Window]:
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
        rows = list(_rows(lines))
    except (OSError, UnicodeError, csv.Error) as error:
        raise BadSetting(
            f"experiment.windows={path} cannot be read as CSV in UTF-8: {error}"
        ) from None
    header = [name.lower() for name in rows[0][1]] if rows else []
    if any(header.count(name) != 1 for name in Window._fields):
        raise BadSetting(
            f"{path} must begin with a header that names each of {', '.join(Window._fields)} "
            f"once, got {', '.join(header)[:80]!r}."
        )
    windows: dict[tuple[str, int, int], Window] = {}
    groups: dict[str, str] = {}
    splits: dict[str, str] = {}
    for number, fields in rows[1:]:
        try:
            window = _parse(header, fields, scenarios)
            if windows.setdefault(window[:3], window) is not window:
                raise ValueError("an earlier line has the same car and step")
            if groups.setdefault(window.scenario, window.group) != window.group:
                raise ValueError(f"{window.scenario} is already in group {groups[window.scenario]}")
            if splits.setdefault(window.group, window.split) != window.split:
                raise ValueError(f"group {window.group} is in both train and test")
        except ValueError as error:
            raise BadSetting(f"{path}, line {number}: {error}.") from None
    if missing := {"train", "test"} - set(splits.values()):
        raise BadSetting(f"{path} has no window whose split is {min(missing)}.")
    return list(windows.values())


def _rows(lines: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
    """Those that are not empty, with their line numbers. Spreadsheets differ in their delimiter."""
    delimiter = max(",;\t", key="".join(lines[:5]).count)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if any(fields := [field.strip() for field in row]):
            yield reader.line_num, fields


def _parse(header: list[str], fields: list[str], scenarios: Collection[str]) -> Window:
    if len(fields) != len(header):
        raise ValueError(f"it has {len(fields)} columns, and the header has {len(header)}")
    scenario, obstacle, step, group, split = (fields[header.index(x)] for x in Window._fields)
    if scenario not in scenarios:
        raise ValueError(f"experiment.data has no file {scenario}.xml")
    obstacle = obstacle.removesuffix(".0")  # as pandas may write them
    step = step.removesuffix(".0")
    if not (obstacle.isdecimal() and step.isdecimal()):
        raise ValueError(f"obstacle and step must be whole numbers, got {obstacle!r} and {step!r}")
    if not group:
        raise ValueError("its group is empty")
    if split.lower() not in ("train", "test"):
        raise ValueError(f"split must be train or test, got {split!r}")
    return Window(scenario, int(obstacle), int(step), group, split.lower())


def write_windows(path: Path, windows: Iterable[Window]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([Window._fields, *windows])


def check_windows(
    windows: Iterable[Window], recordings: Mapping[str, Recording], ticks: int
) -> None:
    for scenario, obstacle, step, *_ in windows:
        recording = recordings[scenario]
        if obstacle not in recording.ids:
            raise BadSetting(f"experiment.windows has obstacle {obstacle}, which {scenario} lacks.")
        if not _is_in_view(recording, step, ticks)[recording.ids.index(obstacle)]:
            raise BadSetting(
                f"experiment.windows has obstacle {obstacle} of {scenario} at step {step}, but it "
                f"is not in view for all of steps {step - PAST} to {step + ticks}."
            )


def _is_in_view(recording: Recording, step: int, ticks: int) -> torch.Tensor:
    """For each car, throughout the window."""
    seen = recording.places[:, max(step - PAST, 0) : step + ticks + 1, 0].isfinite()
    return seen.sum(1) == PAST + 1 + ticks


def make_windows(recordings: Mapping[str, Recording], ticks: int) -> list[Window]:
    """Each car every half second, with every fourth group held out for the test."""
    found = {
        name: [
            (recording.ids[row], step)
            for step in range(PAST, recording.places.shape[1] - ticks, _EVERY)
            for row in _is_in_view(recording, step, ticks).nonzero()[:, 0].tolist()
        ]
        for name, recording in recordings.items()
    }
    groups = [group for group in find_groups(recordings) if any(found[name] for name in group)]
    if len(groups) < 2:
        raise BadSetting(
            f"experiment.data needs two scenarios that share no car, each with a car in view for "
            f"{PAST + 1 + ticks} steps, and has {len(groups)}. Add some, or set experiment.windows."
        )
    return [
        Window(name, obstacle, step, str(number), "test" if number % _HELD_OUT == 1 else "train")
        for number, group in enumerate(groups)
        for name in group
        for obstacle, step in found[name]
    ]


def find_groups(recordings: Mapping[str, Recording]) -> list[list[str]]:
    """Scenarios that share a car. Each has its own ids and origin, so a car is known by its size
    and by its moves in four half seconds running. These must differ, as many cars keep one speed.
    """
    groups = DisjointSet(recordings)
    first_seen: dict[tuple[float, ...], str] = {}
    for name, recording in recordings.items():
        if recording.places.shape[1] <= 2 * PAST:
            continue
        moves = recording.places.unfold(1, 2 * PAST + 1, 1)[..., ::_EVERY].diff()
        sizes = recording.sizes[:, None].expand(-1, moves.shape[1], -1)
        marks = torch.cat([sizes, moves.flatten(2)], -1)
        is_telling = (moves.diff().norm(dim=2) > _LEAST_CHANGE).all(-1)
        for mark in marks[is_telling].round(decimals=3).tolist():
            groups.merge(name, first_seen.setdefault(tuple(mark), name))
    return sorted(sorted(group) for group in groups.subsets())


def for_validation(windows: Sequence[Window], groups: Sequence[str]) -> list[Window]:
    """Only the training windows, with these groups as their test."""
    training = [window for window in windows if window.split == "train"]
    known = {window.group for window in training}
    if not set(groups) < known:
        raise BadSetting(
            f"experiment.validation must be some, but not all, of the training groups "
            f"{', '.join(sorted(known))}, got {', '.join(groups)}."
        )
    return [x._replace(split="test") if x.group in groups else x for x in training]
