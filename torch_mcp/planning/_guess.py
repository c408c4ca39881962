"""One step of the solver's default start: the motion that each agent's `guess_policy` produces."""

import functools
import math

import torch
from torch import Tensor

from ..compat._transforms import jacobian
from ..dynamics import Implicit
from ._course import Course
from ._step import Params, Vectors

_NEWTON_STEPS = 4  # for the next state of implicit dynamics


def guess_step(
    course: Course, group: list[int], copied: list[int], values: Tensor, _: Tensor, *params: Tensor
) -> Tensor:
    """For one agent, or for all. `values` has their states, their last controls and the number of
    steps so far. The result has the same one step later, and then the states that are `copied`.
    """
    sizes = [kind[i] for kind in (course.state_sizes, course.control_sizes) for i in group]
    *vectors, step = values.split([*sizes, 1])
    states, lasts = vectors[: len(group)], vectors[len(group) :]
    controls = [
        course.guessed_control(i, state, params).where(step < _free_steps(course, i), last)
        for i, state, last in zip(group, states, lasts, strict=True)
    ]
    repeats = len(course.agents) // len(group)
    after = {i: _next_state(course, i, states * repeats, controls * repeats, params) for i in group}
    after = {i: course.within_soft_bounds(i, x, params) for i, x in after.items()}
    return torch.cat([*after.values(), *controls, step + 1, *(after[j] for j in copied)])


def _free_steps(course: Course, i: int) -> Tensor:
    """For each of agent i's controls, after how many steps it stays as it is."""
    agent = course.agents[i]
    unheld = course.control_sizes[i] - agent.held_controls
    counts = [agent.control_horizon or course.horizon] * unheld + [1] * agent.held_controls
    return torch.tensor(counts, dtype=torch.float64)


def _next_state(
    course: Course, i: int, states: Vectors, controls: Vectors, params: Params
) -> Tensor:
    """Under implicit dynamics, only an agent with a policy leaves its state."""
    agent = course.agents[i]
    after = course.advance(i, states, controls, params)
    is_solved_for = isinstance(agent.dynamics, Implicit) and agent.guess_policy is not None
    defect = functools.partial(course.defect, i, states, controls, params=params)
    for _ in range(_NEWTON_STEPS if is_solved_for else 0):
        change = torch.linalg.solve_ex(jacobian(defect, after), defect(after))[0]
        after = after - change.where(change.abs() < math.inf, 0.0)
    return after
