"""Learn to swing up cart-poles, with a network that sets a planner's costs and with one that acts.

Both learn by the same actor-critic method, a deterministic policy gradient with two critics and a
replay buffer. The planner knows roughly how a cart-pole moves, and nothing of the reward.
"""

import copy
import math
import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from tqdm import trange

from torch_mcp import Agent, RecedingHorizon, TrajectoryGame, dynamics

from . import devices, pictures
from .cartpoles import CartPoles, advance
from .settings import BadSetting, Run

PROBLEM = "cartpole"
_FEATURES = 5
_TARGET_RATE = 0.02  # at which the slow critics follow the critics
_TEST_SPREAD = 0.3  # a test starts with the pole hanging, and training at any angle
_ACTOR_EVERY = 2  # updates of the critics


@dataclass
class Settings:
    name: str
    seeds: int
    environments: int
    episode: int  # moves
    rounds: int
    moves: int  # of every environment in a round
    updates: int  # of the critics in a round
    batch: int
    capacity: int  # of the replay buffer
    hidden: int
    learning_rate: float
    discount: float
    noise: float  # on the actions, while training
    test_every: int  # rounds
    test_environments: int


class Moves(NamedTuple):
    """`memory` is the plan, which is indexed and joined as the tensors are."""

    state: Tensor
    action: Tensor
    reward: Tensor
    after: Tensor
    terminated: Tensor
    memory: Any


def _features(state: Tensor) -> Tensor:
    position, angle, speed, spin = state.unbind(-1)
    return torch.stack([position / 2, angle.sin(), angle.cos(), speed / 4, spin / 8], -1)


def _network(inputs: int, hidden: int, outputs: int) -> nn.Module:
    layers = nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(hidden, outputs))


class Direct(nn.Module):
    """The network's output is the action, and there is nothing to remember."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self.network = _network(_FEATURES, run.settings.hidden, 1)

    def forward(self, state: Tensor, memory: Any, reset: Any = None) -> tuple[Tensor, Any]:
        action = self.network(_features(state)).tanh()
        return action, action

    def reconsider(self, state: Tensor, memory: Any) -> Tensor:
        return self(state, memory)[0]


class Planning(nn.Module):
    """The network's output is a price on each feature and on the force, for the whole horizon."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self.network = _network(_FEATURES, run.settings.hidden, _FEATURES + 1)
        dt = run.problem.dt

        def step(state: Tensor, action: Tensor, _: Tensor) -> Tensor:
            return advance(advance(state, action, dt / 2), action, dt / 2)

        def cost(states: Any, actions: Any, prices: Tensor) -> Tensor:
            priced = torch.cat([_features(states[0]), actions[0]])
            return prices @ priced + priced @ priced / 2

        agent = Agent(dynamics.Dynamics(step, 4, 1), cost, control_bounds=(-1, 1))
        game = TrajectoryGame([agent], run.problem.horizon, params={"prices": _FEATURES + 1})
        self.planner = RecedingHorizon(game, on_failure="ignore", **run.solver)

    def forward(self, state: Tensor, memory: Any, reset: Any = None) -> tuple[Tensor, Any]:
        """`memory` is the plan of the move before."""
        prices = self.network(_features(state))
        plan = self.planner.plan(state[:, None], prices, previous=memory, reset=reset)
        return plan.action[0], plan

    def reconsider(self, state: Tensor, memory: Any) -> Tensor:
        """`memory` is an old plan from this same state."""
        prices = self.network(_features(state))
        return self.planner.layer(state[:, None], prices, init=memory.solution).controls[0][:, 0]


class Critics(nn.Module):
    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.networks = nn.ModuleList(_network(_FEATURES + 1, hidden, 1) for _ in range(2))

    def forward(self, state: Tensor, action: Tensor) -> Tensor:
        given = torch.cat([_features(state), action], -1)
        return torch.cat([network(given) for network in self.networks], -1)


class Episodes:
    """An actor in its environments."""

    def __init__(self, actor: nn.Module, count: int, spread: float, seed: int, run: Run) -> None:
        self._actor = actor
        self._device = run.device
        self._environments = CartPoles(count, run.problem.dt, run.settings.episode, spread)
        self._observed, _ = self._environments.reset(seed=seed)
        self._memory = self.is_done = None

    @torch.no_grad()
    def move(self, noise: float) -> Moves:
        state = torch.from_numpy(self._observed).to(self._device)
        action, self._memory = self._actor(state, self._memory, reset=self.is_done)
        action = (action + noise * devices.noise_like(action)).clamp(-1, 1)
        outcome = self._environments.step(action.cpu().numpy())
        self._observed, reward, terminated, truncated, info = outcome
        self.is_done = terminated | truncated
        results = (torch.from_numpy(x) for x in (reward, info["final_obs"], terminated))
        return Moves(state, action, *(x.to(self._device) for x in results), self._memory)


class Learner:
    def __init__(self, actor: nn.Module, run: Run) -> None:
        self._actor = actor
        self._discount = run.settings.discount
        self._critics = Critics(run.settings.hidden).to(run.device)
        self._slow_critics = copy.deepcopy(self._critics)
        self._optimizers = {
            model: torch.optim.Adam(model.parameters(), run.settings.learning_rate, foreach=True)
            for model in (actor, self._critics)
        }

    def update_critics(self, moves: Moves) -> None:
        with torch.no_grad():
            action, _ = self._actor(moves.after, moves.memory)
            later = self._slow_critics(moves.after, action).amin(-1)
            target = moves.reward + self._discount * later * ~moves.terminated
        errors = self._critics(moves.state, moves.action) - target[:, None]
        self._descend(self._critics, errors.square().mean())
        pairs = zip(self._slow_critics.parameters(), self._critics.parameters(), strict=True)
        for slow, quick in pairs:
            slow.detach().lerp_(quick.detach(), _TARGET_RATE)

    def update_actor(self, moves: Moves) -> None:
        action = self._actor.reconsider(moves.state, moves.memory)
        self._descend(self._actor, -self._critics(moves.state, action).mean())

    def _descend(self, model: nn.Module, loss: Tensor) -> None:
        self._optimizers[model].zero_grad()
        loss.backward(inputs=list(model.parameters()))
        self._optimizers[model].step()


def _test(actor: nn.Module, run: Run) -> float:
    """The mean reward of an episode with no noise, from the same starts at every test."""
    episodes = Episodes(actor, run.settings.test_environments, _TEST_SPREAD, 0, run)
    total, is_running = 0.0, True
    for _ in range(run.settings.episode):
        moves = episodes.move(noise=0.0)
        total = total + moves.reward * is_running
        is_running = ~moves.terminated & is_running
    return total.mean().item()


def _learn(kind: type[nn.Module], seed: int, run: Run) -> dict[int, float]:
    """The tests' results, by the number of moves made before each."""
    settings = run.settings
    torch.manual_seed(seed)
    actor = kind(run).to(run.device)
    learner = Learner(actor, run)
    episodes = Episodes(actor, settings.environments, math.pi, 1 + seed, run)
    curve = {0: _test(actor, run)}
    kept: list[Moves] = []
    for done in trange(1, settings.rounds + 1, desc=f"{kind.__name__}, seed {seed}"):
        kept += [episodes.move(settings.noise) for _ in range(settings.moves)]
        buffer = Moves(*(torch.cat(x)[-settings.capacity :] for x in zip(*kept, strict=True)))
        kept = [buffer]
        for update in range(settings.updates):
            chosen = torch.randint(len(buffer.state), (settings.batch,)).to(run.device)
            moves = Moves(*(x[chosen] for x in buffer))
            learner.update_critics(moves)
            if update % _ACTOR_EVERY == 0:
                learner.update_actor(moves)
        if done % settings.test_every == 0 or done == settings.rounds:
            curve[done * settings.moves * settings.environments] = _test(actor, run)
    return curve


def run(run: Run) -> dict[str, Any]:
    if run.settings.discount >= 1:
        raise BadSetting(f"experiment.discount must be below 1, got {run.settings.discount}.")
    seeds = range(run.seed, run.seed + run.settings.seeds)
    figure, (panel,) = pictures.panels(1, (6.5, 3.8))
    metrics = {}
    kinds = {"network and planner": Planning, "network alone": Direct}
    for (name, kind), colour in zip(kinds.items(), pictures.COLOURS, strict=False):
        began = time.perf_counter()
        curves = [_learn(kind, seed, run) for seed in seeds]
        moves = list(curves[0])
        rewards = torch.tensor([list(curve.values()) for curve in curves])
        metrics[name] = {
            "last_reward": rewards[:, -1].tolist(),
            "mean_reward": rewards.mean(1).tolist(),
            "seconds_a_seed": (time.perf_counter() - began) / len(seeds),
        }
        panel.plot(moves, rewards.T, color=colour, linewidth=0.7, alpha=0.5)
        panel.plot(moves, rewards.mean(0), color=colour, linewidth=2, label=name)
    panel.set(xlabel="moves in training", ylabel="reward of a test episode")
    panel.set(title=f"The mean of {len(seeds)} seeds, and each of them")
    panel.legend(loc="lower right")
    figure.savefig(run.folder / "policy.png", dpi=100)
    return metrics
