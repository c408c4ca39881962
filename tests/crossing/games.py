"""A small convex trajectory game with any set of features. Its functions also take CVXPY's
expressions, so that `judge.py` can pose it again.
"""

from collections import defaultdict

import numpy as np
import torch
from torch import Tensor

from torch_mcp import Agent, ContingencyGame, TrajectoryGame, dynamics, geometry, interpolate

from . import judge

BATCH = 3
STARTS, GOALS = np.array([-0.3, 0.1, 0.5]), np.array([2.0, 1.6, 1.2])
# Each is called as the keyword of that name is, but with the agent first and a dict of parameters.
# Any two are feasible together, and each but the guess changes the solution.
OF_AGENTS = {
    "terminal_cost": lambda i, xs, p: 2 * (xs[i][0] - 0.3) ** 2,
    "constraints": lambda i, xs, us, p: 0.9 - xs[i] - 0.1 * us[i][0],
    "terminal_constraints": lambda i, xs, p: 0.8 - xs[i],
    "terminal_equalities": lambda i, xs, p: xs[i] - float(STARTS[i] + 0.15),
    "equalities": lambda i, xs, us, p: us[i][1] + 0.3 * us[i][0],
    "rate_cost": lambda i, change, p: 0.7 * (change**2).sum(),
    "initial_cost": lambda i, state, given, p: 3 * ((state - given) ** 2).sum(),
    "guess_policy": lambda i, state, p: torch.cat([p["goals"][i] - state, 0.1 * state.sign()]),
}
SETTINGS = {
    "state_bounds": {"state_bounds": (-2.0, 0.85)},
    "control_bounds": {"control_bounds": (-0.4, 0.4)},
    "rate_bounds": {"rate_bounds": (-0.1, 0.1)},
    "held_controls": {"held_controls": 1},
    "control_horizon": {"control_horizon": 2},
    "periodic": {"periodic": True},  # but for agent 1, whose way to its goal keeps agent 0 moving
    "state_bound_cost": {"state_bounds": (None, 0.7), "state_bound_cost": 1.1},
}
OF_GAMES = {
    "shared_constraints": lambda xs, us, p: 1.2 - xs[0] - xs[1],
    "pair_constraints": lambda a, b, p: b - a - 0.2,
    "pair_cost": lambda a, b, p: 0.6 * (b[0] - a[0] - 0.5) ** 2,
}
FEATURES = (
    *OF_AGENTS, *SETTINGS, *OF_GAMES, "stage_params", "maskable", "previous_control", "feedback",
    "leader", "ContingencyGame", "implicit", "joint", "moving_bounds", "network", "corner",
    "interpolate", "quartic", "index", "geometry",
)  # fmt: skip


def by_geometry(x, goal):
    """The front disc of a body at (x, 0), beside a straight lane that starts at (0, -goal)."""
    turned = geometry.rotation_vector(geometry.rotation(x * x.new_tensor([0.5, 0.3, -0.2])))
    centres, _ = geometry.discs(turned[0] * x.new_tensor([2, 0, 0]), 2.0, 1.0, 2)
    points = x.new_tensor([[0], [1], [1.5], [4]]) * x.new_tensor([0.6, 0.8])
    along, offset, heading = geometry.lane_coordinates(
        points - goal * x.new_tensor([0, 1]), centres[1]
    )
    return along * heading.cos(), offset


def by_hand(x, goal):
    return 0.6 * (0.6 * (x + 0.5) + 0.8 * goal), 0.6 * goal - 0.8 * (x + 0.5)


class Scene:
    """`params` is a batch of the layer's arguments, and `weights` are the captured ones."""

    def __init__(self, features, seed):
        self.has, self.random = (
            defaultdict(bool, dict.fromkeys(features, True)),
            np.random.default_rng(seed),
        )
        self.count = 3 if self.has["maskable"] else 2
        self.horizon = 2 if self.has["feedback"] else 3  # over which its gains are exact
        self.names = [
            "goals",
            *["choice"] * self.has["index"],
            *["path"] * self.has["stage_params"],
        ]
        self.network = torch.nn.Linear(2, 1, dtype=torch.float64)
        self.network.load_state_dict(
            {"weight": torch.tensor([[0.2, -0.1]]), "bias": torch.zeros(1)}
        )
        self.weights = [*self.network.parameters()] * self.has["network"]
        self.problem = self._problem()
        self.params = self._params()

    def advance(self, i, xs, us):
        after = (0.7 if self.has["periodic"] else 1) * xs[i] + us[i][0] + 0.5 * us[i][1]
        if self.has["joint"] and i < 2:
            after = after + 0.2 * us[1 - i][0]
        if self.has["network"] and isinstance(us[i], Tensor):
            after = after + self.network(us[i])
        elif self.has["network"]:
            weight, bias = (x.detach().cpu().numpy() for x in self.weights)
            after = after + weight @ us[i] + bias
        return 0.8 * after if self.has["implicit"] else after

    def stage_cost(self, i, xs, us, p):
        x, is_torch = xs[i][0], isinstance(xs[i], Tensor)
        goal = p["goals"][i] + (p["path"][0] if "path" in p else 0)
        if "choice" in p:
            shifts = [0.0, 0.25, -0.25]
            goal = goal + (torch.tensor(shifts) if is_torch else shifts)[p["choice"]]
        cost = (x - goal) ** 2 + (us[i] ** 2).sum()
        if i < 2:
            cost = cost + (0.3 + 0.2 * i) * (xs[0][0] - xs[1][0]) ** 2
        if self.has["corner"] and not (self.has["leader"] and i):
            cost = cost + 0.6 * (us[i].abs() if is_torch else judge.cp.abs(us[i])).sum()
        if self.has["interpolate"] and is_torch:  # a spline through a parabola is that parabola
            table = torch.linspace(-4, 4, 9, dtype=torch.float64) ** 2
            cost = cost + 0.3 * interpolate(table, xs[i], lower=-4, upper=4)
        elif self.has["interpolate"]:
            cost = cost + 0.3 * x**2
        if self.has["geometry"]:
            along, offset = (by_geometry if is_torch else by_hand)(x, p["goals"][i])
            cost = cost + 0.3 * offset**2 + 0.2 * along
        return cost + 0.2 * x**4 if self.has["quartic"] else cost

    def settings(self, i):
        """The agent's arguments that are not in `OF_AGENTS`."""
        found = {k: v for name in SETTINGS if self.has[name] for k, v in SETTINGS[name].items()}
        if self.has["moving_bounds"]:
            found["control_bounds"] = -0.5, lambda goals, *_: 0.2 * goals[i]
        return found | ({"periodic": False} if i == 1 else {})

    def functions(self, table):
        return {name: function for name, function in table.items() if self.has[name]}

    def read(self, solution):
        """What a user would go on with, as `(..., size)`."""
        lead = solution.status.ndim
        return torch.cat([x.flatten(lead) for x in (*solution.controls, *solution.states)], -1)

    def judge(self, solution, params, options):
        functions = self.functions(OF_AGENTS), self.functions(OF_GAMES)
        for k in range(len(solution.z)):
            own = {
                name: x[k].detach().numpy()
                for name, x in zip(self.problem.params, params, strict=True)
            }
            judge.Instance(self, *functions, own, options).check(solution[k])

    def _named(self, function, *first):
        count = len(self.names)
        return lambda *x: function(
            *first, *x[:-count], dict(zip(self.names, x[-count:], strict=True))
        )

    def _agent(self, i):
        if self.has["joint"]:
            moves = dynamics.Dynamics(lambda xs, us, *_: self.advance(i, xs, us), 1, 2, joint=True)
        elif self.has["implicit"]:
            moves = dynamics.implicit(
                lambda x, u, after, *_: 2 * (after - self.advance(i, {i: x}, {i: u})), 1, 2
            )
        else:
            moves = dynamics.Dynamics(lambda x, u, *_: self.advance(i, {i: x}, {i: u}), 1, 2)
        functions = {name: self._named(f, i) for name, f in self.functions(OF_AGENTS).items()}
        return Agent(moves, self._named(self.stage_cost, i), **functions, **self.settings(i))

    def _problem(self):
        game = TrajectoryGame(
            [self._agent(i) for i in range(self.count)],
            self.horizon,
            params={"goals": self.count} | ({"choice": ()} if self.has["index"] else {}),
            stage_params={"path": 1} if self.has["stage_params"] else None,
            maskable=self.has["maskable"],
            previous_control=self.has["previous_control"],
            information="feedback" if self.has["feedback"] else "open_loop",
            leader=0 if self.has["leader"] else None,
            **{name: self._named(f) for name, f in self.functions(OF_GAMES).items()},
        )
        if self.has["ContingencyGame"]:
            return ContingencyGame(game, 2, branch_at=1, uncertain=[0], varying=["goals"])
        return game

    def _params(self):
        shapes, n = self.problem.params, self.count
        centres = {"initial_state": STARTS[:n, None], "goals": GOALS[:n], "belief": [0.3, 0.7]}
        spreads = {"goals": 0.4, "path": 0.3}
        found = {
            name: centres.get(name, 0)
            + spreads.get(name, 0.04) * self.random.uniform(-1, 1, (BATCH, *shape))
            for name, shape in shapes.items()
        }
        if self.has["index"]:
            found["choice"] = self.random.integers(3, size=BATCH)
        if self.has["maskable"]:
            found["present"] = np.ones((BATCH, n), bool)
            found["present"][0, 2] = False
            found["initial_state"][0, 2] = found["goals"][0, ..., 2] = np.nan
        return [torch.tensor(x) for x in found.values()]
