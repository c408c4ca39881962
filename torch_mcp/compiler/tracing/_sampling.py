"""`grid_sample` as reads of a table, which unlike PyTorch's own has every derivative."""

import torch
from torch import Tensor
from torch.nn import functional

_SHARPNESS = -0.75  # of PyTorch's bicubic kernel


def grid_sample(
    input: Tensor, grid: Tensor, mode: str = "bilinear", padding_mode: str = "zeros",
    align_corners: bool | None = None,
) -> Tensor:  # fmt: skip
    (count, channels, *sizes), aligned = input.shape, bool(align_corners)
    points = grid.new_zeros(grid.shape)
    functional.grid_sample(
        input.new_zeros(count, 1, *[1] * len(sizes)), points, mode, padding_mode, aligned
    )  # for its errors
    places, weights, stride = torch.zeros(1, dtype=torch.int64), [], 1
    for axis, size in enumerate(reversed(sizes)):
        x = grid[..., axis, None]
        x = (x + 1) / 2 * (size - 1) if aligned else ((x + 1) * size - 1) / 2
        x = x if mode == "bicubic" else _padded(x, size, padding_mode, aligned)
        taps, shares = _taps(x, mode)
        taps = _padded(taps, size, padding_mode, aligned) if mode == "bicubic" else taps
        is_inside = (taps >= 0) & (taps <= size - 1)
        taps = stride * taps.where(is_inside, 0.0).long()
        places = (places[..., None] + taps[..., None, :]).flatten(-2)
        weights.append((shares * is_inside)[:, None, ..., None, :])
        stride *= size
    firsts = stride * torch.arange(count * channels).view(count, channels, *[1] * (len(sizes) + 1))
    places = firsts + places[:, None]
    found = input.flatten().index_select(0, places.flatten()).view(places.shape)
    for shares in reversed(weights):
        found = (found.unflatten(-1, (-1, shares.shape[-1])) * shares).sum(-1)
    return found[..., 0]


def _padded(x: Tensor, size: int, padding_mode: str, aligned: bool) -> Tensor:
    if padding_mode == "reflection":
        low, span = (0.0, size - 1) if aligned else (-0.5, size)
        phase = (x - low) % (2 * span or 1)
        x = low + phase.where(phase < span, 2 * span - phase)
    return x if padding_mode == "zeros" else x.where(x > 0, 0.0).where(x < size - 1, size - 1.0)


def _taps(x: Tensor, mode: str) -> tuple[Tensor, Tensor]:
    """The positions that are read along one axis, and their weights."""
    first = x.detach().round() if mode == "nearest" else x.detach().floor()
    t = x - first
    if mode == "nearest":
        return first, 0 * t + 1
    if mode == "bilinear":
        return first + torch.arange(2), torch.cat([1 - t, t], -1)
    both = torch.cat([t, 1 - t], -1)
    near = ((_SHARPNESS + 2) * both - (_SHARPNESS + 3)) * both * both + 1
    far = _SHARPNESS * both * (1 - both) ** 2
    return first + torch.tensor([0, 1, -1, 2]), torch.cat([near, far], -1)
