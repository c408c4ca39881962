"""The training loop: a progress bar, checkpoints, and several processes under `torchrun`."""

import contextlib
import os
import pickle
from collections.abc import Callable, Iterator

import torch
import torch.distributed as dist

# Imported after a process group is made, as DistributedDataParallel would do, this module keeps
# the group alive for good. Gloo's threads then run into the interpreter's exit, and may abort it.
import torch.distributed.nn
from torch import Tensor, nn
from tqdm import tqdm

from .settings import BadSetting, Run

FORMAT_VERSION = 1
_SAVE_EVERY = 50


@contextlib.contextmanager
def process_group() -> Iterator[bool]:
    """Joins the other processes, if `torchrun` started this one. Yields whether it is the first."""
    if "RANK" in os.environ and "MASTER_ADDR" in os.environ:
        dist.init_process_group("gloo")
    try:
        yield is_first()
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()


def is_first() -> bool:
    return not dist.is_initialized() or dist.get_rank() == 0


def own_share(batch: Tensor) -> Tensor:
    if not dist.is_initialized():
        return batch
    if len(batch) % dist.get_world_size():
        raise BadSetting(
            f"experiment.batch={len(batch)} must be a multiple of "
            f"the {dist.get_world_size()} processes."
        )
    return batch[dist.get_rank() :: dist.get_world_size()]


def train(
    run: Run, model: nn.Module, loss: Callable[[nn.Module, torch.Generator], Tensor],
    before_step: Callable[[int], None] = lambda step: None,
) -> list[float]:  # fmt: skip
    """Adam on `loss(model, generator)`. Returns each step's loss.

    The generator and the learning rate depend on the step alone, so a resumed run continues
    exactly as an unbroken one would. The generator is the host's, whatever the model's device.
    """
    settings = run.settings
    is_fused = run.device.type in ("cpu", "cuda")
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99), fused=is_fused)
    losses = [] if run.resume is None else _restore(run, model, optimizer)
    shared = nn.parallel.DistributedDataParallel(model) if dist.is_initialized() else model
    steps = range(len(losses), settings.steps)
    for step in (
        bar := tqdm(
            steps, settings.name, settings.steps, initial=len(losses), disable=not is_first()
        )
    ):
        optimizer.param_groups[0]["lr"] = settings.learning_rate * settings.decay**step
        optimizer.zero_grad()
        before_step(step)
        value = loss(shared, torch.Generator().manual_seed(run.seed * 1_000_003 + step))
        value.backward()
        optimizer.step()
        losses.append(value.item())
        bar.set_postfix(loss=f"{losses[-1]:.3g}", refresh=False)
        if len(losses) % _SAVE_EVERY == 0:
            _save(run, model, optimizer, losses)
    _save(run, model, optimizer, losses)
    return losses


def _save(
    run: Run, model: nn.Module, optimizer: torch.optim.Optimizer, losses: list[float]
) -> None:
    if is_first():
        state = {"model": model.state_dict(), "optimizer": optimizer.state_dict(), "losses": losses}
        partial = run.folder / "checkpoint.partial"
        torch.save({"format_version": FORMAT_VERSION, **state}, partial)
        partial.replace(run.folder / "checkpoint.pt")  # an interruption leaves the last one whole


def _restore(run: Run, model: nn.Module, optimizer: torch.optim.Optimizer) -> list[float]:
    assert run.resume is not None
    path = run.resume / "checkpoint.pt" if run.resume.is_dir() else run.resume
    try:
        state = torch.load(path, map_location="cpu")  # it may come from another device
        if state["format_version"] > FORMAT_VERSION:
            raise ValueError("it comes from a later release")
        model.load_state_dict(state["model"])
        optimizer.load_state_dict(state["optimizer"])
    except (
        OSError,
        RuntimeError,
        LookupError,
        ValueError,
        EOFError,
        pickle.UnpicklingError,
    ) as error:
        raise BadSetting(
            f"resume={path} is not a checkpoint of this experiment with these sizes: {error}"
        ) from None
    return state["losses"]
