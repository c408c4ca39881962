"""Predict recorded pedestrians through a game. Each scene is tested after training on all else."""

import statistics
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from . import pictures, tracks
from .crowd import Games, Reader, closest_approach, look
from .settings import BadSetting, Run, Training
from .training import is_first, own_share, train

PROBLEM = "crowd"
_COLLISION = 0.2  # metres
_CROP = 4  # people in a training example: someone, and those nearest
_RESCALING, _NOISE = 1.6, 0.05  # at most, in training: a factor either way, and metres
_PAIRS_AT_ONCE = 200_000


@dataclass
class Settings(Training):
    data: str | None
    scenes: dict[str, list[str]]
    frames_per_step: int | None
    history: int
    hidden: int
    batch: int
    game_steps: int = 150  # the last ones. Before them the network trains alone
    columns: list[str] = field(default_factory=lambda: list(tracks.COLUMNS))
    metres_per_unit: float = 1.0


class Windows(NamedTuple):
    """Padded to one number of people, and with the origin at a person's first position."""

    points: Tensor  # (windows, people, steps, 2)
    present: Tensor


class Predictors(nn.Module):
    """One network that trains through the game, and its twin that trains without."""

    def __init__(self, games: Games, run: Run) -> None:
        super().__init__()
        sizes = run.settings.history, run.problem.horizon, run.settings.hidden, run.problem.dt
        self.games, self.reader, self.twin = games, Reader(*sizes), Reader(*sizes)
        self.twin.load_state_dict(self.reader.state_dict())
        self.plays = True

    def forward(self, observed: Tensor, present: Tensor) -> dict[str, Tensor]:
        view = look(observed, present, self.games.dt)
        own = self.reader(view)
        twins = self.twin(view)
        paths = {"game": self.games(own, present) if self.plays else own.path}
        paths["without_layer"] = twins.path
        return (
            paths if self.training else paths | {"layer_only_in_test": self.games(twins, present)}
        )


def run(run: Run) -> dict[str, Any]:
    files = _read_folder(run.settings, run.problem.horizon)
    scenes = _scenes(run.settings, files)
    if run.resume is not None and not any((run.resume / name).is_dir() for name in scenes):
        raise BadSetting(f"resume={run.resume} must be the folder of a run on these scenes.")
    games = Games(run.problem.horizon, run.problem.dt, **run.solver)
    crops = {name: _crops(windows) for name, windows in files.items()}
    figures: dict[str, dict[str, Any]] = {}
    drawn, played, solved = {}, 0, 0
    for name, own in scenes.items():
        torch.manual_seed(run.seed)
        model = Predictors(games, run).to(run.device)
        _train(_for_scene(run, name), model, [x for file, x in crops.items() if file not in own])
        games.played = games.solved = 0
        test = _padded([window for file in own for window in files[file]])
        paths = _predict(model, test, run.settings.history, run.device)
        figures[name] = _judge(paths, test) | {"games": games.played, "solved": games.solved}
        played, solved = played + games.played, solved + games.solved
        drawn[name] = test, paths["game"]
    if is_first():
        _draw(drawn, run.folder / "pedestrians.png")
    means = {
        name: {
            key: statistics.mean(scene[name][key] for scene in figures.values())
            for key in ("ade", "fde", "collisions")
        }
        for name in paths
    }
    for scene in figures.values():
        scene |= scene.pop("game")
    return {
        **means.pop("game"),
        "constant_velocity_ade": means["constant_velocity"]["ade"],
        "solved_share": solved / played if played else 1.0,
        **means,
        "scenes": figures,
    }


def _read_folder(settings: Settings, horizon: int) -> dict[str, list[Tensor]]:
    """The windows of each file that has any."""
    paths = tracks.track_files(settings.data, "pedestrians")
    if settings.history < 3:
        raise BadSetting(f"experiment.history must be at least 3, got {settings.history}.")
    length, files = settings.history + horizon, {}
    for name, path in paths.items():
        people = tracks.read_tracks(path, settings.columns, settings.metres_per_unit)
        files[name] = tracks.cut_windows(people, length, settings.frames_per_step)
        if not files[name]:
            print(f"Skipping {path}: nobody is there for {length} steps in a row.")
    return {name: windows for name, windows in files.items() if windows}


def _scenes(settings: Settings, files: dict[str, list[Tensor]]) -> dict[str, list[str]]:
    """The files of each. Where the settings name none of them, each file is a scene."""
    named = {name: [f for f in own if f in files] for name, own in settings.scenes.items()}
    scenes = {name: own for name, own in named.items() if own} or {name: [name] for name in files}
    if not files or any(len(set(own)) == len(files) for own in scenes.values()):
        raise BadSetting(
            f"experiment.data={settings.data} needs files ({', '.join(tracks.SUFFIXES)}) of two "
            f"scenes, one to train on and one to test, and has tracks in {sorted(files)}."
        )
    return scenes


def _for_scene(run: Run, name: str) -> Run:
    (run.folder / name).mkdir(exist_ok=True)
    stored = run.resume and run.resume / name / "checkpoint.pt"
    resume = stored if stored and stored.exists() else None
    return replace(
        run, settings=replace(run.settings, name=name), folder=run.folder / name, resume=resume
    )


def _padded(windows: list[Tensor], people: int = 0) -> Windows:
    points = nn.utils.rnn.pad_sequence([w - w[0, 0] for w in windows], batch_first=True).float()
    points = nn.functional.pad(points, (0, 0, 0, 0, 0, max(people - points.shape[1], 0)))
    return Windows(
        points, torch.arange(points.shape[1]) < torch.tensor([[len(w)] for w in windows])
    )


def _crops(windows: list[Tensor]) -> Windows:
    """One for each track, which comes first in it."""
    crops: list[Tensor] = []
    for window in windows:
        gaps = (window[:, None] - window).norm(dim=-1).amin(-1).fill_diagonal_(-1.0)
        crops += window[gaps.argsort(stable=True)[:, :_CROP]].unbind()
    return _padded(crops, _CROP)


def _train(run: Run, model: Predictors, files: list[Windows]) -> None:
    """Each file counts equally. Examples are mirrored, rescaled and blurred at random."""
    data, history = Windows(*map(torch.cat, zip(*files, strict=True))), run.settings.history
    counts = torch.tensor([len(file.points) for file in files])

    def loss(model: nn.Module, generator: torch.Generator) -> Tensor:
        draws = own_share(torch.rand(run.settings.batch, 5, generator=generator))
        noise = own_share(torch.randn(run.settings.batch, _CROP, history, 2, generator=generator))
        file = (draws[:, 0] * len(files)).long()
        rows = (counts.cumsum(0) - counts)[file] + (draws[:, 1].double() * counts[file]).long()
        size, side, blur = (2 * draws[:, 2:, None, None, None] - 1).unbind(1)
        mirror = torch.cat([torch.ones_like(side), torch.where(side < 0, -1.0, 1.0)], -1)
        points, present = _RESCALING**size * mirror * data.points[rows], data.present[rows]
        observed = points[:, :, :history] + _NOISE * blur.relu() * noise
        observed, points, present = (x.to(run.device) for x in (observed, points, present))
        paths = model(observed, present)
        share = present / present.sum(1, keepdim=True) / len(rows)
        errors = ((path - points[:, :, history:]).norm(dim=-1).mean(-1) for path in paths.values())
        return (share * sum(errors)).sum()

    def choose(step: int) -> None:
        model.plays = step >= run.settings.steps - run.settings.game_steps

    train(run, model, loss, choose)
    model.eval().plays = True


@torch.no_grad()
def _predict(
    model: Predictors, test: Windows, history: int, device: torch.device
) -> dict[str, Tensor]:
    """The paths come back to the host."""
    observed, chunk = test.points[:, :, :history], 1 + _PAIRS_AT_ONCE // test.points.shape[1] ** 2
    chunks = (x.to(device).split(chunk) for x in (observed, test.present))
    pieces = [model(*x) for x in zip(*chunks, strict=True)]
    paths = {name: torch.cat([piece[name] for piece in pieces]).cpu() for name in pieces[0]}
    steps, now = torch.arange(1, 1 + paths["game"].shape[2])[:, None], observed[:, :, -1:]
    return paths | {"constant_velocity": now + steps * (now - observed[:, :, -2:-1])}


def _judge(paths: dict[str, Tensor], test: Windows) -> dict[str, Any]:
    figures: dict[str, Any] = {"tracks": int(test.present.sum())}
    for name, path in paths.items():
        errors = (path - test.points[:, :, -path.shape[2] :]).norm(dim=-1)[test.present]
        pairs = zip(path.split(1), test.present.split(1), strict=True)
        gaps = torch.cat([closest_approach(*pair).amin(-1) for pair in pairs])[test.present]
        figures[name] = {
            "ade": errors.mean().item(),
            "fde": errors[:, -1].mean().item(),
            "collisions": (gaps < _COLLISION).double().mean().item(),
        }
    return figures


def _draw(scenes: dict[str, tuple[Windows, Tensor]], path: Path) -> None:
    """Of the last three scenes, the first window with nearest to eight people."""
    shown = list(scenes.items())[-3:]
    figure, panels = pictures.panels(len(shown), (4 * len(shown), 4))
    for panel, (name, (test, predicted)) in zip(panels, shown, strict=True):
        k, history = (test.present.sum(1) - 8).abs().argmin(), -predicted.shape[2]
        for i in range(min(int(test.present[k].sum()), 12)):
            true, colour = test.points[k, i], f"C{i}"
            guess = torch.cat([true[history - 1 : history], predicted[k, i]])
            lines = (
                *panel.plot(*true[:history].T, ".-", color=colour, markersize=4),
                *panel.plot(*true[history - 1 :].T, color=colour, linewidth=4, alpha=0.25),
                *panel.plot(*guess.T, "--", color=colour, marker="o", markevery=[-1], markersize=4),
            )
        panel.set(title=name, xlabel="metres")
        panel.set_aspect("equal", adjustable="datalim")
    figure.legend(lines, ["observed", "true", "predicted"], loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=80)
