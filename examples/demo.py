"""Solve 1024 lane-change games, take a gradient through them, and draw some equilibria."""

import time
from pathlib import Path

from experiments import pictures

from torch_mcp import MCPLayer, families


def main() -> None:
    layer = MCPLayer(families.lane_change(horizon=10))
    theta = families.sample_merge(1024).requires_grad_()
    for label in ("first call, with set-up", "second call"):
        theta.grad = None
        start = time.perf_counter()
        solution = layer(theta)
        middle = time.perf_counter()
        sum(plan.square().sum() for plan in solution.primals).backward()
        forward, backward = 1e3 * (middle - start), 1e3 * (time.perf_counter() - middle)
        print(f"{label}: {forward:.0f} ms forward, {backward:.0f} ms backward")
    print(f"solved {int(solution.solved.sum())} of {len(theta)} games")
    print(f"largest residual {solution.residual.max():.1e}, gradient norm {theta.grad.norm():.1f}")

    figure, panels = pictures.panels(6, (11, 2.8))
    for index, panel in enumerate(panels):
        pictures.draw_road(panel)
        pictures.draw_paths(panel, [plan[index, :, :2] for plan in solution.primals])
    figure.suptitle(
        "Two cars that want the left lane: their plans, and their room at the last step"
    )
    path = Path("outputs/demo.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"saved {path}")


if __name__ == "__main__":
    main()
