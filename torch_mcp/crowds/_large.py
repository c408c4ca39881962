"""Large groups as instances of one problem, whose graph is data. They are padded to a capacity."""

import functools

import numpy as np
import torch
from torch import Tensor

from ..backends.graph._arrangement import Arrangement, Capacity, Pairing
from ..backends.graph._colours import colour_groups
from ..backends.native._job import as_rows
from ..compiler._model import TracedModel
from ..compiler.ir._kernels import Indices
from ..compiler.tracing._trace import CPU
from ..layer._batch import Batch, Outline
from ..runtime._backends import Backends
from ..runtime._strategies import Trait
from ._backends import GroupBackends
from ._compiled import Problems
from ._graph import Groups, ranks
from ._problems import Group, Links, Meeting
from ._rules import Rules
from ._scene import Scene, counted

_LEAST = 8  # agents or pairs in a capacity
_COLOURS = 4  # a capacity has a multiple of so many


def read_large(rules: Rules, problems: Problems, scene: Scene, groups: Groups) -> Batch | None:
    """The scene is on the host. None if the functions cannot be compiled for such a group."""
    count = len(groups.sizes)
    kinds = groups.paid, groups.shared
    counts = [groups.sizes, *(edges.counts(count) for edges in kinds)]
    places = [_padded(own) for own in counts]
    agents = groups.agents[places[0]]
    given = scene.of_agents(agents.reshape(-1, 1))
    make = functools.partial(Group, rules, scene.form, 1, Links())
    parts: list[Batch | None] = [problems.read((scene.form, 1, Links()), make, given, None, "simd")]
    for name, edges, own in zip(Links._fields, kinds, places[1:], strict=True):
        links = scene.initial_state.new_ones(own.size, 1)
        if scene.form.has_given:
            both = edges.ends[:, own] + agents.shape[1] * np.arange(count)[:, None]
            links = counted(name, *scene.rows(given[-1], both.reshape(2, -1)))
        pairs = scene.of_pairs(links, edges.columns[own].reshape(-1, 1))
        meeting = functools.partial(Meeting, rules, scene.form, name)
        parts.append(
            problems.read((scene.form, name), meeting, pairs, None, "simd") if own.size else None
        )
    present = [part for part in parts if part]
    if not all(part.outline.backends.compiled.has_tape for part in present):
        return None
    colours = colour_groups(groups.sizes, [(edges.groups, edges.ends) for edges in kinds])
    colour_count = -(-(int(colours.max()) + 1) // _COLOURS) * _COLOURS
    capacity = Capacity(agents.shape[1], tuple(own.shape[1] for own in places[1:]), colour_count)
    own_inputs = [x for part in present for x in _checked_inputs(part)]
    is_own = tuple(len(x) > 1 for x in own_inputs)
    compiled = tuple(part and part.outline.backends for part in parts)
    build = functools.partial(_build, rules, compiled, capacity, is_own)
    backends = problems.large((compiled, capacity, is_own), build)
    assert isinstance(backends, GroupBackends)
    if backends.inner is None:
        return None
    follows = 1 - given[-1] if scene.form.has_given else torch.zeros(agents.shape)
    ends = [edges.ends.T[own] for edges, own in zip(kinds, places[1:], strict=True)]
    graph = [np.stack(counts, 1), colours[places[0]], follows, *ends]
    inputs = [torch.as_tensor(x).double().reshape(count, -1) for x in graph]
    inputs += (x.reshape(count, -1) if len(x) > 1 else x for x in own_inputs)
    start = (
        None
        if scene.start is None
        else _start(backends.arrangement, scene.rows(scene.start, agents))
    )
    precision = max(part.outline.precision for part in present)
    traits = Trait(0) if start is None else Trait.INIT
    outline = Outline(backends, (count,), torch.float64, CPU, precision, traits, CPU, "simd")
    return Batch(outline, inputs, start, False)


def read_plans(arrangement: Arrangement, z: Tensor, sizes: Indices) -> tuple[Tensor, Tensor]:
    """Of the real agents, group by group: their states and controls, and who was given up."""
    records = z[:, : arrangement.starts[1]].reshape(-1, arrangement.record)
    real = np.repeat(arrangement.capacity.agents * np.arange(len(sizes)), sizes) + ranks(sizes)
    records = records.index_select(0, torch.from_numpy(real))
    places = arrangement.places[: arrangement.agent.layout.primal_count]
    return records.index_select(1, torch.from_numpy(places)), records[:, arrangement.flag] > 0


def _padded(counts: Indices) -> Indices:
    """For runs of these lengths, a row with the positions of each that repeats its last.

    A capacity has two significant bits, so that few serve all graphs.
    """
    most = int(counts.max())
    unit = 1 << max(most.bit_length() - 2, 0)
    capacity = max(-(-most // unit) * unit, _LEAST) if most else 0
    ends = np.cumsum(counts)[:, None]
    return np.minimum(ends - counts[:, None] + np.arange(capacity), ends - 1)


def _checked_inputs(part: Batch) -> list[Tensor]:
    model = part.outline.backends.model
    if model.index_check:
        model.index_check(list(map(as_rows, part.inputs, model.sizes)))
    return part.inputs


def _build(
    rules: Rules, parts: tuple[Backends | None, ...], capacity: Capacity, is_own: tuple[bool, ...]
) -> Backends:
    agent, *others = parts
    assert agent is not None
    pairings = [x.once(Pairing, functools.partial(_pairing, x)) if x else None for x in others]
    sizes = rules.horizon, rules.state_size
    return GroupBackends(Arrangement(agent.compiled, pairings, *sizes, capacity, is_own), parts)


def _pairing(backends: Backends) -> Pairing:
    model = backends.model
    assert isinstance(model, TracedModel)
    places = model.places()
    return Pairing(model.compiled, places["f"], places.get("costs"))


def _start(arrangement: Arrangement, plans: Tensor) -> Tensor:
    """NaN asks for the guess."""
    places = torch.from_numpy(arrangement.places[: plans.shape[-1]])
    records = plans.new_full((*plans.shape[:2], arrangement.record), torch.nan, dtype=torch.float64)
    records = records.index_copy(2, places, plans.double()).flatten(1)
    rest = arrangement.starts[-1] - arrangement.starts[1]
    return torch.nn.functional.pad(records, (0, rest), value=torch.nan)
