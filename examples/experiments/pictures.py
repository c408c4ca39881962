"""Drawing that the experiments share. Nothing here needs a screen."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Circle
from torch import Tensor

from torch_mcp.families import ROAD_WIDTH, SAFE_DISTANCE

COLOURS = ("tab:blue", "tab:orange", "tab:green", "tab:red")


def panels(count: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    figure = Figure(size, layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def draw_road(panel: Any, along_x: bool = False) -> None:
    line = panel.axhline if along_x else panel.axvline
    for place, style in ((0, "-"), (ROAD_WIDTH / 2, "--"), (ROAD_WIDTH, "-")):
        line(place, color="0.6", linestyle=style, linewidth=1, zorder=0)
    panel.set_aspect("equal", adjustable="box" if along_x else "datalim")
    panel.set_axis_off()


def draw_paths(panel: Any, paths: Sequence[Tensor], at: int = -1) -> None:
    """Each player's positions, with a disc at one step. Discs may touch but not overlap."""
    for path, colour in zip(paths, COLOURS, strict=False):
        points = path.detach().cpu().numpy()
        panel.plot(points[:, 0], points[:, 1], ".-", color=colour, markersize=3, linewidth=1)
        panel.add_patch(Circle(tuple(points[at, :2]), SAFE_DISTANCE / 2, color=colour, alpha=0.3))
