"""Learn road tolls that cut the total travel time, through the drivers' Wardrop equilibrium."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_mcp import MCP, MCPLayer

from . import pictures
from .settings import BadSetting, Run, Training
from .training import is_first, own_share, train

PROBLEM = "network"


@dataclass
class Settings(Training):
    batch: int


class Network(nn.Module):
    """A grid of one-way roads that get slower with use. Every trip ends at the far corner."""

    def __init__(self, side: int, solver: dict[str, Any]) -> None:
        super().__init__()
        node = torch.arange(side * side).view(side, side)
        self.side, self.origins = side, side * side - 1
        tail = torch.cat([node[:, :-1].flatten(), node[:-1].flatten()])
        head = torch.cat([node[:, 1:].flatten(), node[1:].flatten()])
        self.register_buffer("tail", tail, persistent=False)
        self.register_buffer("head", head, persistent=False)
        self.links = len(self.tail)
        self.register_buffer("free_time", 1 + 4 * torch.rand(self.links, dtype=torch.float64))
        self.register_buffer("capacity", 1 + 2 * torch.rand(self.links, dtype=torch.float64))
        self.raw_tolls = nn.Parameter(torch.full((self.links,), -1.0, dtype=torch.float64))
        params = {"demand": self.origins, "tolls": self.links, "selflessness": ()}
        lower = {"flow": torch.zeros(self.links), "to_go": torch.zeros(self.origins)}
        problem = MCP(self.wardrop, lower, params=params)
        self.layer = MCPLayer(problem, **solver)

    def delay(self, flow: Tensor) -> Tensor:
        return 0.15 * self.free_time * (flow / self.capacity) ** 4

    def wardrop(
        self, x: dict[str, Tensor], demand: Tensor, tolls: Tensor, selflessness: Tensor
    ) -> dict[str, Tensor]:
        """A road is used only if it is on a cheapest route. `to_go` is the cost to the corner.

        Selfless drivers also count the delay that they cause, which gives the least total time.
        """
        flow, to_go = x["flow"], F.pad(x["to_go"], (0, 1))
        cost = self.free_time + (1 + 4 * selflessness) * self.delay(flow) + tolls
        leaving = torch.zeros_like(to_go).index_add(0, self.tail, flow)
        leaving = leaving.index_add(0, self.head, -flow)
        return {"flow": cost + to_go[self.head] - to_go[self.tail], "to_go": leaving[:-1] - demand}

    def forward(self, demand: Tensor, tolled: bool = True, selfless: bool = False) -> Tensor:
        """The mean total travel time. Tolls are transfers, and do not count in it."""
        tolls = F.softplus(self.raw_tolls) * tolled
        flow = self.layer(demand, tolls, float(selfless)).x["flow"]
        return (flow * (self.free_time + self.delay(flow))).sum(1).mean()

    def draw_demand(self, count: int, generator: torch.Generator) -> Tensor:
        usual = torch.full((self.origins,), 1.5 / self.origins, dtype=torch.float64)
        usual[0] = 3.0
        demand = usual * (0.85 + 0.3 * torch.rand(count, self.origins, generator=generator))
        return demand.to(self.capacity.device)


def run(run: Run) -> dict[str, Any]:
    if run.problem.side < 2:
        raise BadSetting(f"problem.side must be at least 2, got {run.problem.side}.")
    network = Network(run.problem.side, run.solver).to(run.device)
    train(
        run,
        network,
        lambda model, rng: model(own_share(network.draw_demand(run.settings.batch, rng))),
    )
    network.layer.smoothing = 0.0  # it helps training, but the verdict is on true equilibria
    demand = network.draw_demand(512, torch.Generator().manual_seed(run.seed * 1_000_003 + 999_999))
    with torch.no_grad():
        times = {
            "no_tolls": network(demand, tolled=False).item(),
            "learned_tolls": network(demand).item(),
            "system_optimum": network(demand, tolled=False, selfless=True).item(),
        }
        if is_first():
            _plot(run, network, times)
    return times


def _plot(run: Run, network: Network, times: dict[str, float]) -> None:
    figure, (grid, bars) = pictures.panels(2, (9, 3.8))
    tail, head = (
        torch.stack([n % network.side, n // network.side]).cpu()
        for n in (network.tail, network.head)
    )
    tolls = F.softplus(network.raw_tolls).cpu()
    arrows = grid.quiver(
        *tail, *(head - tail), tolls, angles="xy", scale_units="xy", scale=1.1, width=0.015
    )
    figure.colorbar(arrows, label="learned toll")
    grid.set(aspect="equal", xticks=[], yticks=[], title="trips end at the top right")
    grid.set(xlim=(-0.3, network.side - 0.7), ylim=(-0.3, network.side - 0.7))
    bars.bar_label(
        bars.bar([name.replace("_", " ") for name in times], list(times.values())), fmt="%.2f"
    )
    bars.set(title="total travel time, held-out demands")
    bars.margins(y=0.12)
    figure.savefig(run.folder / "market.png", dpi=100)
