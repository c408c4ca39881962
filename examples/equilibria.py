"""Draw one crossing under each kind of equilibrium, as outputs/equilibria.png."""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from torch_mcp import Agent, ContingencyGame, MCPLayer, TrajectoryGame, dynamics


def driver(i):
    def cost(xs, us, goals):
        near = (-(xs[0][:2] - xs[1][:2]).square().sum() / 1.5).exp()
        wishes = 0.1 * (xs[i][:2] - goals[i]).square().sum() + (xs[i][3] - 1) ** 2
        return wishes + us[i].square().sum() + 4 * near

    return Agent(dynamics.unicycle(0.25), cost)


def crossing(**kind):
    return TrajectoryGame([driver(0), driver(1)], 20, params={"goals": (2, 2)}, **kind)


start = torch.tensor([[-2, 0, 0, 1], [0, -2.4, 1.57, 1]])
goals = torch.tensor([[[3.0, 0], [0, 3]], [[3, 0], [4, -1]]])
hedging = ContingencyGame(crossing(), 2, branch_at=8, uncertain=[0], varying=["goals"])
solutions = {
    "open loop": MCPLayer(crossing())(start, goals[0]),
    "feedback": MCPLayer(crossing(information="feedback"))(start, goals[0]),
    "blue leads": MCPLayer(crossing(leader=0))(start, goals[0]),
    "orange may turn (dashed)": MCPLayer(hedging)(start, goals, [0.5, 0.5]),
}
figure = Figure((11, 3.3), layout="constrained")
for panel, (name, found) in zip(
    figure.subplots(1, 4, sharex=True, sharey=True), solutions.items(), strict=True
):
    for i, states in enumerate(found.states):
        for path, style in zip(states.view(-1, 20, 4), ("-", "--"), strict=False):
            points = torch.cat([start[i, None], path])[:, :2].T
            panel.plot(*points, style, color=f"C{i}", marker="o", markevery=4, markersize=4)
    panel.set(aspect="equal", title=name, xlabel="costs {:.2f} and {:.2f}".format(*found.objective))
figure.supxlabel("A dot marks each second.", fontsize=9)
Path("outputs").mkdir(exist_ok=True)
figure.savefig("outputs/equilibria.png", dpi=85)
