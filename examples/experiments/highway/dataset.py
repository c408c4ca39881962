"""From the settings to scenes for training and for the test."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from ..settings import Run
from ..training import is_first
from . import windows as splitting
from .recordings import Recording, find_files, read_recording
from .scenes import PAST, Example, cut
from .windows import Window


class Case(NamedTuple):
    """A scene of the test."""

    example: Example
    rows: Tensor  # of the cars that are scored
    group: str


class Dataset(NamedTuple):
    examples: list[Example]  # for training
    chances: Tensor  # with which each is drawn
    cases: list[Case]


def load(run: Run, ticks: int) -> Dataset:
    recordings, windows = _read(run, ticks)
    most = run.settings.neighbours
    groups = {x.scenario: x.group for x in windows if x.split == "train"}
    examples = [
        cut(recordings[name], step, ticks, most)
        for name in groups
        for step in range(PAST, recordings[name].places.shape[1] - ticks)
    ]
    examples = [x for x in examples if x.future.isfinite().all((1, 2)).any()]
    # A large group repeats its cars in many scenarios, so it counts as the root of its size.
    sizes = Counter(groups[x.recording.name] for x in examples)
    chances = torch.tensor([sizes[groups[x.recording.name]] ** -0.5 for x in examples])
    return Dataset(examples, chances, _cases(recordings, windows, ticks, most))


def _read(run: Run, ticks: int) -> tuple[dict[str, Recording], list[Window]]:
    settings = run.settings
    files = find_files(settings.data)
    windows = None
    if settings.windows is not None:
        windows = splitting.read_windows(Path(settings.windows).expanduser(), files)
        files = {window.scenario: files[window.scenario] for window in windows}
    progress = tqdm(files.items(), "reading", disable=not is_first())
    recordings = {name: read_recording(path) for name, path in progress}
    if windows is None:
        windows = splitting.make_windows(recordings, ticks)
        if is_first():
            splitting.write_windows(run.folder / "windows.csv", windows)
    splitting.check_windows(windows, recordings, ticks)
    if settings.validation is not None:
        windows = splitting.for_validation(windows, settings.validation)
    return recordings, windows


def _cases(
    recordings: dict[str, Recording], windows: Sequence[Window], ticks: int, most: int
) -> list[Case]:
    scored = defaultdict(list)
    for window in windows:
        if window.split == "test":
            scored[window.scenario, window.step, window.group].append(window.obstacle)
    cases = []
    for (name, step, group), ids in scored.items():
        example = cut(recordings[name], step, ticks, most)
        cases.append(Case(example, torch.tensor([example.ids.index(x) for x in ids]), group))
    return cases
