"""Many cart-poles to swing up, behind Gymnasium's vector interface.

A state is the cart's position, the pole's angle from upright, and their rates. The action is a
share of the largest force on the cart. Masses and lengths are those of Gymnasium's CartPole.
"""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces, vector
from torch import Tensor

_GRAVITY, _CART, _POLE, _HALF_LENGTH, _FORCE = 9.8, 1.0, 0.1, 0.5, 10.0
_TRACK = 2.4  # an episode ends where the cart is this far from the middle
_SUBSTEPS = 5


def advance(state: Tensor, action: Tensor, dt: float) -> Tensor:
    """By the semi-implicit Euler method."""
    _, angle, _, spin = state.unbind(-1)
    total = _CART + _POLE
    push = (_FORCE * action[..., 0] + _POLE * _HALF_LENGTH * spin**2 * angle.sin()) / total
    inertia = _HALF_LENGTH * (4 / 3 - _POLE * angle.cos() ** 2 / total)
    turning = (_GRAVITY * angle.sin() - angle.cos() * push) / inertia
    sliding = push - _POLE * _HALF_LENGTH * turning * angle.cos() / total
    rates = state[..., 2:] + dt * torch.stack([sliding, turning], -1)
    return torch.cat([state[..., :2] + dt * rates, rates], -1)


class CartPoles(vector.VectorEnv):
    """The reward is 1 for an upright pole in the middle, and 0 for one that hangs.

    One whose episode ends starts anew in the same step, and `info["final_obs"]` has where it was.
    """

    metadata = {"autoreset_mode": vector.AutoresetMode.SAME_STEP}

    def __init__(self, count: int, dt: float, episode: int, spread: float) -> None:
        """An episode starts with the pole at most `spread` radians from hanging."""
        self.num_envs = count
        self.single_observation_space = spaces.Box(-np.inf, np.inf, (4,))
        self.single_action_space = spaces.Box(-1.0, 1.0, (1,))
        self.observation_space = vector.utils.batch_space(self.single_observation_space, count)
        self.action_space = vector.utils.batch_space(self.single_action_space, count)
        self._dt = dt
        self._episode = episode
        self._spread = spread

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._states = self._starts()
        self._ages = np.zeros(self.num_envs, int)
        return self._states, {}

    def step(self, actions: np.ndarray) -> tuple[Any, ...]:
        moved = torch.from_numpy(self._states)
        for _ in range(_SUBSTEPS):
            moved = advance(moved, torch.from_numpy(actions).clamp(-1, 1), self._dt / _SUBSTEPS)
        final = moved.numpy()
        rewards = (1 + np.cos(final[:, 1])) / 2 * (1 - (final[:, 0] / _TRACK) ** 2 / 2)
        terminated = abs(final[:, 0]) > _TRACK
        truncated = self._ages + 1 >= self._episode
        is_done = terminated | truncated
        self._states = np.where(is_done[:, None], self._starts(), final)
        self._ages = np.where(is_done, 0, self._ages + 1)
        info = {"final_obs": final, "_final_obs": is_done}
        return self._states, rewards, terminated, truncated, info

    def _starts(self) -> np.ndarray:
        shifts = self.np_random.uniform(-1, 1, (self.num_envs, 4)) * [0.3, self._spread, 0.3, 0.3]
        return (shifts + [0, math.pi, 0, 0]).astype(np.float32)
