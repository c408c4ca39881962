"""The experiment's pictures. Roads are turned so that traffic runs to the right."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from torch import Tensor

from .bodies import outlines
from .lanes import LaneMap
from .motion import headings
from .recordings import TICK
from .scenes import PAST, Example
from .traffic import Drive
from .vectors import in_frame

_SNAPSHOTS = 4
_LARGEST_VIEW = 130.0  # metres


def _figure(size: tuple[float, float], credit: str) -> Figure:
    figure = Figure(size, layout="constrained")
    figure.supxlabel(credit, fontsize=7, color="0.35")
    return figure


def _draw_road(panel: Any, lanes: LaneMap, direction: Tensor) -> None:
    edges = [torch.tensor(edge) for x in lanes.lanelets for edge in (x.left, x.right)]
    lines = [in_frame(edge, direction).numpy() for edge in edges]
    panel.add_collection(LineCollection(lines, colors="0.8", linewidths=0.6, zorder=0))
    panel.set(aspect="equal", xticks=[], yticks=[])


def animate_prediction(example: Example, predicted: Tensor, credit: str, path: Path) -> None:
    cars = example.scene.cars
    direction = cars.direction[(cars.direction @ cars.direction.T).sum(1).argmax()]
    corners = []
    for future in example.future, predicted.where(example.future.isfinite(), torch.nan):
        turned = torch.cat([cars.heading[:, None].expand_as(cars.past), headings(cars, future)], 1)
        found = outlines(torch.cat([cars.past, future], 1), turned, cars.size)
        corners.append(in_frame(found, direction).numpy())
    low, high = (extreme(corners[0], (0, 1, 2)) for extreme in (np.nanmin, np.nanmax))
    excess = (high - low - _LARGEST_VIEW).clip(min=0)
    low, high = low + excess / 2, high - excess / 2
    width, height = high - low + 4
    figure = _figure((9, 0.7 + min(9 * height / width, 5)), credit)
    panel = figure.subplots()
    _draw_road(panel, example.recording.lanes, direction)
    panel.set(xlim=(low[0] - 2, high[0] + 2), ylim=(low[1] - 2, high[1] + 2))
    shapes = [
        PolyCollection([], facecolors="0.7", label="recorded"),
        PolyCollection([], facecolors="none", edgecolors="C0", label="predicted by the game"),
    ]
    for shape in shapes:
        panel.add_collection(shape)
    panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderpad=0)

    def draw(tick: int) -> list[Any]:
        shapes[0].set_verts(list(corners[0][:, tick]))
        shapes[1].set_verts(list(corners[1][:, tick]) if tick >= PAST else [])
        title = f"{TICK * (tick - PAST):.1f} s ahead" if tick >= PAST else "observed"
        panel.set_title(title, loc="left")
        return shapes

    draw(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # it is the same in every frame
    animation = FuncAnimation(figure, draw, range(0, corners[0].shape[1], 2))
    animation.save(path, PillowWriter(fps=5), dpi=90)


def draw_reaction(
    example: Example, leader: int, followers: Mapping[str, int], paths: Tensor, credit: str,
    path: Path,
) -> None:  # fmt: skip
    """`paths` are by the game and by its twin, and then by each with the leader's future given."""
    styles = {
        "game": {"color": "C0", "linestyle": ":"},
        "twin": {"color": "C1", "linestyle": ":"},
        "game, given the leader": {"color": "C0"},
        "twin, given the leader": {"color": "C1"},
    }
    figure = _figure((9, 3), credit)
    rows = {"leader": leader, **followers}
    panels = figure.subplots(1, len(rows), sharey=True)
    for panel, (title, row) in zip(panels, rows.items(), strict=True):
        past = example.scene.cars.past[row]
        recorded = torch.cat([past, example.future[row]]).diff(dim=0).norm(dim=-1) / TICK
        times = TICK * (torch.arange(len(recorded)) + 1 - PAST)
        panel.plot(times, recorded, color="0.6", linewidth=3, label="recorded")
        for own, (label, style) in zip(paths[:, row], styles.items(), strict=True):
            speeds = torch.cat([past[-2:], own]).diff(dim=0).norm(dim=-1) / TICK
            panel.plot(times[PAST - 1 :], speeds, label=label, **style)
        panel.set(title=title, xlabel="seconds ahead")
    panels[0].set_ylabel("speed, m/s")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(path, dpi=90)


def draw_drives(drives: Mapping[str, Drive], credit: str, path: Path) -> None:
    """A column for each, with the road around the ego at a few times."""
    figure = _figure((9, 4.6), credit)
    columns = figure.subplots(_SNAPSHOTS, len(drives), squeeze=False).T
    for panels, (title, drive) in zip(columns, drives.items(), strict=True):
        example, ego = drive.episode.case.example, drive.episode.ego
        direction = example.scene.cars.direction[ego]
        places, turned = drive.track()
        corners = in_frame(outlines(places, turned, drive.scene.cars.size), direction).numpy()
        trail = in_frame(places[ego], direction).numpy()
        colours = ["C3" if row == ego else "0.6" for row in range(len(places))]
        ticks = np.linspace(0, len(trail) - 1, _SNAPSHOTS).astype(int)
        for panel, tick in zip(panels, ticks, strict=True):
            _draw_road(panel, example.recording.lanes, direction)
            panel.add_collection(PolyCollection(list(corners[:, tick]), facecolors=colours))
            panel.plot(*trail[: tick + 1].T, color="C3", linewidth=1)
            x, y = trail[tick, 0], trail[0, 1] + drive.episode.shift / 2
            panel.set(xlim=(x - 30, x + 30), ylim=(y - 7, y + 7))
            panel.set_ylabel(f"{TICK * (tick + 1):.1f} s")
        panels[0].set_title(title)
    figure.savefig(path, dpi=90)


def draw_replay(
    expected: np.ndarray, found: np.ndarray, milliseconds: np.ndarray, path: Path
) -> None:
    figure = Figure((9, 2.8), layout="constrained")
    actions, times = figure.subplots(1, 2)
    for k, name in enumerate(("along", "across")):
        actions.plot(expected[:, k], color=f"C{k}", label=f"{name}, Python")
        actions.plot(found[:, k], "o", color=f"C{k}", fillstyle="none", label=f"{name}, C")
    actions.set(title="The run with the most steering", xlabel="move", ylabel="acceleration, m/s²")
    actions.legend(ncols=2, fontsize=8)
    times.ecdf(milliseconds)
    times.set(title="All plans in C", xlabel="milliseconds", ylabel="share finished", xscale="log")
    figure.savefig(path, dpi=90)
