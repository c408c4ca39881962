"""Solve 1024 lane-change games, take a gradient through them, and draw some equilibria."""

import argparse
from pathlib import Path

import torch
from experiments import devices, pictures

from torch_mcp import MCPLayer, families


def read_device() -> torch.device:
    parser = argparse.ArgumentParser(description=__doc__)
    default = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", default=default, help="cpu or cuda (default: %(default)s)")
    try:
        return devices.usable(parser.parse_args().device)
    except ValueError as error:
        parser.error(f"--device {error}")


def main() -> None:
    device = read_device()
    layer = MCPLayer(families.lane_change(horizon=10))
    theta = families.sample_merge(1024).to(device).requires_grad_()
    for label in ("first call, with set-up", "second call"):
        theta.grad = None
        start = devices.now(device)
        solution = layer(theta)
        middle = devices.now(device)
        sum(plan.square().sum() for plan in solution.primals).backward()
        forward = 1e3 * (middle - start)
        backward = 1e3 * (devices.now(device) - middle)
        print(f"{label}: {forward:.1f} ms forward, {backward:.1f} ms backward")
    print(f"tensors on {device}")
    for line in layer.explain(theta).splitlines():
        if line.startswith(("solved on", "backend:")):
            print(line)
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
