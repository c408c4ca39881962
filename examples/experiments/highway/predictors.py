"""A network that trains through the game, and its twin that trains as long without."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..settings import Run
from ..training import own_share, train
from .dataset import Dataset
from .game import Game
from .motion import Motion
from .network import Reader
from .scenes import Scene, join

_GIVEN = 0.3  # the chance that a car's future is given, in a training scene where any are
_SCENES_AT_ONCE = 16
_TRAINING_ITERATIONS = 200  # a game that needs more is not worth waiting for in training


class Forecast(NamedTuple):
    """Each car's controls by either model, and whether its game was solved."""

    game: Tensor
    without_game: Tensor
    solved: Tensor


class Predictors(nn.Module):
    """A future that is given enters the game as `given_controls`, and the twin as an input."""

    def __init__(self, run: Run, motion: Motion) -> None:
        super().__init__()
        self.motion = motion
        self.game = Game(motion, **run.solver)
        self.reader = Reader(motion.horizon, run.settings.hidden)
        self.twin = Reader(motion.horizon, run.settings.hidden)
        self.plays = True

    def forward(self, scene: Scene, given: Tensor) -> Forecast:
        """`given` has controls, or NaN. Until it `plays`, only the twin runs."""
        seen = scene.cars, scene.cars.take(scene.neighbours), scene.is_real
        alone = self.twin(*seen, given[scene.neighbours]).wish.where(given.isnan(), given)
        if not self.plays:
            return Forecast(alone.detach(), alone, torch.ones_like(scene.is_real[:, 0]))
        controls, solved = self.game(scene, self.reader(*seen), given)
        return Forecast(controls, alone, solved)

    def nothing_given(self, scene: Scene) -> Tensor:
        return torch.full((len(scene.neighbours), self.motion.horizon, 2), torch.nan)

    @torch.no_grad()
    def forecast(
        self, scenes: Sequence[Scene], given: Sequence[Tensor] | None = None
    ) -> list[Forecast]:
        """For each scene, on the host."""
        device = next(self.parameters()).device
        given = given or [self.nothing_given(scene) for scene in scenes]
        found: list[Forecast] = []
        for first in range(0, len(scenes), _SCENES_AT_ONCE):
            part = slice(first, first + _SCENES_AT_ONCE)
            joined = self(join(scenes[part]).to(device), torch.cat(list(given[part])).to(device))
            counts = [len(x) for x in given[part]]
            found += map(Forecast, *(x.cpu().split(counts) for x in joined))
        return found


def fit(run: Run, model: Predictors, data: Dataset) -> None:
    settings = run.settings
    first_game = max(0, settings.steps - settings.game_steps)

    def loss(shared: nn.Module, generator: torch.Generator) -> Tensor:
        scene, future, given = _draw(data, model.motion, settings.batch, generator)
        scene = scene.to(run.device)
        future = future.to(run.device)
        given = given.to(run.device)
        forecast = shared(scene, given)
        counts = future[..., 0].isfinite() & given[:, :1, 0].isnan()
        total = settings.weight_penalty * sum(x.square().sum() for x in model.parameters())
        for controls in forecast.game, forecast.without_game:
            misses = model.motion.path(scene.cars, controls)[counts] - future[counts]
            total = total + misses.norm(dim=-1).sum() / max(len(misses), 1)
        return total

    def choose(step: int) -> None:
        model.plays = step >= first_game
        if step == first_game:
            model.reader.load_state_dict(model.twin.state_dict())

    most = run.solver["max_iterations"]
    model.game.layer.max_iterations = min(most, _TRAINING_ITERATIONS)
    train(run, model, loss, choose)
    model.game.layer.max_iterations = most
    model.plays = True


def _draw(
    data: Dataset, motion: Motion, count: int, generator: torch.Generator
) -> tuple[Scene, Tensor, Tensor]:
    """A batch, its future and its given controls. Half of the scenes are mirrored, and in half
    some cars' futures are given.
    """
    chosen = torch.multinomial(data.chances, count, replacement=True, generator=generator)
    seeds = torch.randint(2**62, (count,), generator=generator)
    scenes, futures, is_given = [], [], []
    for index, seed in own_share(torch.stack([chosen, seeds], 1)).tolist():
        example = data.examples[index]
        draws = torch.rand(2 + len(example.ids), generator=torch.Generator().manual_seed(seed))
        is_mirrored, has_given = draws[:2] < 0.5
        scenes.append(example.scene.mirrored() if is_mirrored else example.scene)
        futures.append(example.future * torch.tensor([1, -1 if is_mirrored else 1]))
        is_given.append(has_given & (draws[2:] < _GIVEN))
    scene, future = join(scenes), torch.cat(futures)
    controls = motion.controls(scene.cars, future)
    return scene, future, controls.where(torch.cat(is_given)[:, None, None], torch.nan)
