"""What a graph must know of a layer before it runs: the results' sizes, and what is captured."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..compat._pytorch import is_fake, outside_fx, real_tensor
from ..compiler._model import with_kinds
from ..compiler._recipe import write_recipe
from ..compiler.tracing._captured import Captured, Path, find_paths, follow
from ..compiler.tracing._isolation import in_isolation
from ..compiler.tracing._trace import Trace, survey
from ..problems._base import Layout, Problem
from ..runtime._methods import Homotopy

RECIPE_VERSION = 1
_INSIDE_FUNCTIONS = ("__closure__", "__globals__", "__defaults__", "__kwdefaults__", "__class__")


class Route(NamedTuple):
    """The way to a captured tensor. Dynamo cannot look inside a function, so it starts at the last
    thing that one holds: the anchor, which is at `lead` from the problem.
    """

    key: object
    lead: Path | None
    rest: Path
    is_live: bool


class Description(NamedTuple):
    layout: Layout
    cost_count: int
    routes: list[Route]
    anchors: list[object]
    recipe: str  # for an export


def describe(
    problem: Problem,
    sparse: tuple[str, ...],
    kinds: Mapping[str, torch.dtype],
    options: dict[str, object] | None,
) -> Description:
    """It writes a recipe if it has the layer's `options`."""

    def work(kinds: Mapping[str, torch.dtype]) -> tuple[Trace, str]:
        patterns = {name: torch.zeros(2, 1, dtype=torch.int64) for name in sparse}
        trace = Trace(problem, patterns, kinds, *survey(problem))
        trace.check()
        if options is None:
            return trace, ""
        recipe = {"version": RECIPE_VERSION, "options": _plain(options), "sparse": sparse}
        return trace, json.dumps(recipe | {"problem": write_recipe(trace)})

    with outside_fx(), _real_tensors(problem):
        trace, recipe = with_kinds(work, kinds)
    folded = [
        x
        for x in trace.folded
        if x.paths and x.snapshot is not None and x.snapshot.layout == torch.strided
    ]
    captured = [*trace.live, *([] if recipe else folded)]
    routes = [_route(x) for x in captured]
    anchors = [
        x.held if route.lead is None else follow(problem, route.lead)
        for x, route in zip(captured, routes, strict=True)
    ]
    return Description(trace.layout, trace.cost_count, routes, anchors, recipe)


def _route(captured: Captured) -> Route:
    if not captured.paths:
        return Route(captured.key, None, (), True)
    path, cut = captured.paths[0], 0
    for k, (_, key) in enumerate(path):
        if key in _INSIDE_FUNCTIONS:
            cut = k + (3 if key == "__closure__" else 2)
    return Route(captured.key, path[:cut], path[cut:], captured.snapshot is None)


def _plain(options: dict[str, object]) -> dict[str, object]:
    if isinstance(options["method"], Homotopy):
        options = options | {"method": dataclasses.asdict(options["method"])}
    for name in "method", "backend":
        if not isinstance(options[name], str | dict):
            raise ValueError(
                f"A layer with your own {name}, {options[name]!r}, cannot be exported. "
                "Use a named one, or torch.compile."
            )
    return options


@contextlib.contextmanager
def _real_tensors(problem: Problem) -> Iterator[None]:
    """`torch.export` swaps a module's tensors for fakes. This swaps them back for a while."""

    def real(fake: Tensor) -> Tensor:
        if (found := real_tensor(fake)) is not None:
            return found
        shape, generator = tuple(map(int, fake.shape)), torch.Generator().manual_seed(0)
        if not fake.is_floating_point():
            raise ValueError(
                f"The problem captures a tensor of {fake.dtype} that the model computes, and so "
                "cannot be exported. Pass that tensor to the layer as a parameter."
            )
        return in_isolation(lambda: nn.Parameter(torch.rand(shape, generator=generator)))

    swaps = []
    for fake, paths in (found for found in find_paths(problem).values() if is_fake(found[0])):
        stand_in = real(fake)
        for *way, (is_attribute, key) in paths:
            owner = follow(problem, tuple(way))
            swaps.append((vars(owner) if is_attribute else owner, key, fake, stand_in))
    try:
        for owner, key, _, stand_in in swaps:
            owner[key] = stand_in
        yield
    finally:
        for owner, key, fake, _ in swaps:
            owner[key] = fake
