"""Predict people who walk against each other in a corridor, with and without a game among all."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure
from torch import Tensor, nn

from . import tracks
from .corridor import Game, Reader, look
from .settings import BadSetting, Run, Training
from .training import is_first, own_share, train

PROBLEM = "corridor"
_STRETCH, _SHIFT = 0.1, (0.1, 0.3)  # a share at most, and a typical distance across and along
_NEAR_MISS = 0.3  # metres
_WINDOWS_AT_ONCE, _FRAMES_A_STEP = 12, 2


@dataclass
class Settings(Training):
    data: str | None
    columns: list[str]
    metres_per_unit: float
    train: list[str]
    test: list[str]
    frames_per_step: int
    frames_per_test: int
    history: int
    neighbours: int
    hidden: int
    batch: int
    game_steps: int


class Predictors(nn.Module):
    """One network that trains through the game, and its twin that trains as long without."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        sizes = run.settings.history, run.problem.horizon, run.settings.hidden
        self.game = Game(run.problem.horizon, run.problem.dt, **run.solver)
        self.reader = Reader(*sizes)
        self.twin = Reader(*sizes)
        self.twin.care.requires_grad_(False)  # only a game reads it
        self.neighbours = run.settings.neighbours
        self.plays = True

    def forward(self, observed: Tensor, scenes: Tensor) -> dict[str, Tensor]:
        """Until it `plays`, the two would be the same, and only the twin runs."""
        view = look(observed, scenes, self.neighbours, self.game.dt)
        path = self.game.wished(view.now[:, 0], self.twin.wish(view))
        paths = {"game": path.detach(), "solved": scenes >= 0}
        if self.plays:
            paths["game"], paths["solved"] = self.game(self.reader(view))
        # Under `torchrun` every weight needs a gradient, if only a zero.
        weights = nn.utils.parameters_to_vector(self.reader.parameters())
        return paths | {"without_game": path + 0 * weights[0]}


def run(run: Run) -> dict[str, Any]:
    settings, files = run.settings, tracks.track_files(run.settings.data, "crowds")
    if settings.history < 3:
        raise BadSetting(f"experiment.history must be at least 3, got {settings.history}.")
    learned, tested = (_chosen(files, key, getattr(settings, key)) for key in ("train", "test"))
    if both := set(learned) & set(tested):
        raise BadSetting(f"experiment.train and experiment.test both name {min(both)}. Drop one.")
    examples, test = _windows(run, learned, 1), _windows(run, tested, settings.frames_per_test)
    seen = torch.cat([window[:, 0] for window in examples])
    centre = (seen.amin(0) + seen.amax(0)) / 2
    examples, test = ([(window - centre).float() for window in x] for x in (examples, test))
    model = Predictors(run).to(run.device)
    _train(run, model, examples)
    paths = _predict(model, test, settings.history, run.device)
    if is_first():
        _animate(test, paths["game"], run.folder / "counterflow.gif")
    return _judge(paths, test, settings.history)


def _chosen(files: dict[str, Path], key: str, parts: list[str]) -> list[Path]:
    for part in parts:
        if not any(part in name for name in files):
            raise BadSetting(
                f"experiment.{key} has {part!r}, which is in the name of none of {sorted(files)}."
            )
    return [path for name, path in files.items() if any(part in name for part in parts)]


def _windows(run: Run, paths: list[Path], every: int) -> list[Tensor]:
    """Each has all who are there for the observed steps, with NaN once they have left."""
    settings, found = run.settings, []
    step, length = settings.frames_per_step, settings.history + run.problem.horizon
    for path in paths:
        people = tracks.read_tracks(path, settings.columns, settings.metres_per_unit)
        windows = tracks.cut_windows(people, length, step, settings.history, every)
        found += [window for window in windows if window.isfinite().all((1, 2)).any()]
    if not found:
        raise BadSetting(
            f"Nobody in {', '.join(path.name for path in paths)} is there for {length} steps of "
            f"{step} frames. Check experiment.columns and experiment.frames_per_step."
        )
    return found


def _joined(windows: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Everyone, and the number of each one's window."""
    return torch.cat(windows), torch.repeat_interleave(torch.tensor([len(x) for x in windows]))


def _train(run: Run, model: Predictors, examples: list[Tensor]) -> None:
    """Windows are mirrored, stretched and moved at random."""
    settings = run.settings

    def loss(model: nn.Module, generator: torch.Generator) -> Tensor:
        draws = own_share(torch.rand(settings.batch, 5, generator=generator))
        shifts = own_share(torch.randn(settings.batch, 1, 2, generator=generator))
        chosen = (draws[:, 0].double() * len(examples)).long().tolist()
        points, scenes = _joined([examples[k] for k in chosen])
        sides, sizes = (2 * draws[scenes, None, 1:] - 1).chunk(2, -1)
        points = points * sides.sign() * (1 + _STRETCH * sizes) + shifts[scenes] * torch.tensor(
            _SHIFT
        )
        observed, future = points.to(run.device).tensor_split([settings.history], 1)
        paths = model(observed, scenes.to(run.device))
        is_known = future[..., 0].isfinite()
        truth = future.nan_to_num()
        errors = sum((paths[name] - truth).norm(dim=-1) for name in ("game", "without_game"))
        return (is_known * errors).sum() / is_known.sum()

    def choose(step: int) -> None:
        first = max(0, settings.steps - settings.game_steps)
        model.plays = step >= first
        if step == first:
            model.reader.load_state_dict(model.twin.state_dict())

    train(run, model, loss, choose)
    model.plays = True


@torch.no_grad()
def _predict(
    model: Predictors, test: list[Tensor], history: int, device: torch.device
) -> dict[str, list[Tensor]]:
    """For each window, on the host."""
    paths: dict[str, list[Tensor]] = {}
    for first in range(0, len(test), _WINDOWS_AT_ONCE):
        points, scenes = _joined(test[first : first + _WINDOWS_AT_ONCE])
        (before, now), steps = (
            points[:, history - 2 : history].split(1, 1),
            points.shape[1] - history,
        )
        found = model(points[:, :history].to(device), scenes.to(device))
        found["constant_velocity"] = now + torch.arange(1, 1 + steps)[:, None] * (now - before)
        for name, x in found.items():
            paths.setdefault(name, []).extend(x.cpu().split(scenes.bincount().tolist()))
    return paths


def _judge(paths: dict[str, list[Tensor]], test: list[Tensor], history: int) -> dict[str, Any]:
    """Those who are there throughout are scored. A game is a window."""
    solved, scored = paths.pop("solved"), [x.isfinite().all((1, 2)) for x in test]
    errors, misses = {}, {}
    truth = torch.cat([x[who, history:] for x, who in zip(test, scored, strict=True)])
    for name, found in (paths | {"true": [x[:, history:] for x in test]}).items():
        own = [x[who] for x, who in zip(found, scored, strict=True)]
        errors[name] = (torch.cat(own) - truth).norm(dim=-1).mean().item()
        gaps = ((x[:, None] - x).norm(dim=-1).amin(-1).fill_diagonal_(torch.inf) for x in own)
        misses[name] = (torch.cat([x.amin(1) for x in gaps]) < _NEAR_MISS).double().mean().item()
    return {
        "ade": errors["game"],
        "without_game_ade": errors["without_game"],
        "constant_velocity_ade": errors["constant_velocity"],
        "solved_share": sum(bool(x.all()) for x in solved) / len(solved),
        "near_misses": misses,
        "tracks": len(truth),
        "games": len(solved),
    }


def _animate(test: list[Tensor], predicted: list[Tensor], path: Path) -> None:
    """The window with the most people, with the corridor lying across the picture."""
    k = max(range(len(test)), key=lambda k: len(test[k]))
    true, history = test[k].flip(-1), test[k].shape[1] - predicted[k].shape[1]
    guess = torch.cat([true[:, :history], predicted[k].flip(-1)], 1).where(
        true.isfinite(), torch.nan
    )
    colours = ["C0" if way > 0 else "C1" for way in true[:, history - 1, 0] - true[:, 0, 0]]
    figure = Figure((7, 3.4), layout="constrained")
    panel, seen = figure.subplots(), true[true.isfinite().all(-1)]
    low, high = (seen.amin(0) - 0.3).tolist(), (seen.amax(0) + 0.3).tolist()
    panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="metres")
    x, y = true[:, 0].T
    dots = [
        panel.scatter(x, y, s=130, c=colours, alpha=0.3, linewidths=0, label="true"),
        panel.scatter(x, y, s=14, c=colours, label="predicted"),
    ]
    (ties,) = panel.plot([], [], color="0.5", linewidth=0.7)
    figure.legend(loc="outside lower center", ncols=2)

    def draw(frame: int) -> list[Any]:
        step, share = divmod(frame, _FRAMES_A_STEP)
        now = [
            x[:, step].lerp(x[:, step + bool(share)], share / _FRAMES_A_STEP) for x in (true, guess)
        ]
        for artist, points in zip(dots, now, strict=True):
            artist.set_offsets(points.numpy())
        ties.set_data(*torch.stack([*now, now[0] + torch.nan], 1).flatten(0, 1).T)
        ahead = frame / _FRAMES_A_STEP - history + 1
        panel.set_title(f"predicted, {ahead:.1f} steps ahead" if ahead > 0 else "observed")
        return [*dots, ties]

    # Every frame has the same layout, which takes longer to find than a frame takes to draw.
    draw(0)
    figure.draw_without_rendering()
    figure.set_layout_engine(None)
    animation = FuncAnimation(figure, draw, 1 + _FRAMES_A_STEP * (true.shape[1] - 1))
    animation.save(path, PillowWriter(fps=5), dpi=80)
