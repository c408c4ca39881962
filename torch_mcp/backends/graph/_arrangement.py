"""Where a group's variables lie in z, for any graph that is within a capacity.

    z = each agent's record, then each cost's own variables, then each shared constraint's

A *track* is one variable at every step of the horizon, padded to whole rows of lanes. So a pair's
functions take a row of steps at once. A record begins with the tracks of the states that those
functions read, and has the agent's other variables after them. A pair's own variables, its
multipliers and its corners' helpers, are tracks too. All padding is fixed at zero.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...compiler._problem import CompiledProblem
from ...compiler.ir._expressions import VALUES
from ...compiler.ir._kernels import Indices
from ...compiler.tapes._places import Place
from ...compiler.tracing._helpers import Helpers
from ...problems._base import Layout
from ..native._target import WIDTH

# The first inputs: how many agents and pairs of each kind the instance has, each agent's colour,
# whether it follows given controls, and then the agents of each kind of pair.
COUNTS, COLOURS, FOLLOWS, ENDS = range(4)
KINDS = 2  # of pairs: those with a cost, and those with constraints


class Pairing(NamedTuple):
    """One kind of pair. Its problem's z has two agents' states, and then its own variables."""

    problem: CompiledProblem
    conditions: Place
    cost: Place | None


class Capacity(NamedTuple):
    agents: int
    pairs: tuple[int, ...]  # of each kind
    colours: int  # neighbours differ in colour, so the agents of one can be examined together


@dataclass(frozen=True, eq=False)
class Arrangement:
    agent: CompiledProblem  # of one alone, with its states first
    pairings: Sequence[Pairing | None]
    horizon: int
    state_size: int
    capacity: Capacity
    is_own: Sequence[bool]  # for each input of the agent and the pairings, or it is shared by all

    @property
    def track(self) -> int:
        return padded(self.horizon)

    @functools.cached_property
    def seen(self) -> Indices:
        """The states that a pair's functions read."""
        found = [np.zeros(0, np.int64)]
        for pairing in filter(None, self.pairings):
            for place in filter(None, (pairing.conditions, pairing.cost)):
                values = np.r_[place.entries[place.sources == VALUES], place.slopes[:, :2].ravel()]
                found.append(place.reads[0, values])
        positions = np.concatenate(found)
        states = positions[positions < 2 * self._motion] % self.state_size
        return np.unique(states) if len(states) else np.zeros(1, np.int64)

    @functools.cached_property
    def seen_rows(self) -> Indices:
        """Where they are in an agent's own z, `(seen, horizon)`."""
        return self.seen[:, None] + self.state_size * np.arange(self.horizon)

    @functools.cached_property
    def places(self) -> Indices:
        """Of each entry of an agent's own z, in its record."""
        found = np.full(self.agent.size, -1)
        found[self.seen_rows] = self._tracks(len(self.seen))
        is_left = found < 0
        found[is_left] = len(self.seen) * self.track + np.arange(is_left.sum())
        return found

    @property
    def flag(self) -> int:
        """The place of a fixed variable, which is 1 if the agent has been given up."""
        return max(int(self.places.max()) + 1, len(self.seen) * self.track)

    @property
    def record(self) -> int:
        return padded(self.flag + 1)

    def own_rows(self, kind: int) -> Indices:
        """Where a pair's own variables are in its problem's z, `(own, horizon)`."""
        if (pairing := self.pairings[kind]) is None:
            return np.zeros((0, self.horizon), np.int64)
        reads = pairing.conditions.reads
        return reads[:, reads[0] >= 2 * self._motion].T

    def own_places(self, kind: int) -> Indices:
        """Of each of those in the pair's stretch, in the order of that z."""
        rows = self.own_rows(kind)
        return self._tracks(len(rows)).ravel()[np.argsort(rows, axis=None)]

    def local_numbers(self, kind: int, positions: Indices) -> Indices:
        """For entries of a pair's z at the first step: which of its tracks each is, or -1. The
        first agent's come first, then the second's, and then its own.
        """
        own = self.own_rows(kind)[:, 0]
        tracks = np.r_[self.seen, self._motion + self.seen, own]
        matches = positions[:, None] == tracks
        return np.where(matches.any(1), matches.argmax(1), -1)

    @functools.cached_property
    def stretches(self) -> list[int]:
        """The sizes of an agent's record, and of each kind of pair's own variables."""
        return [self.record, *(len(self.own_rows(k)) * self.track for k in range(KINDS))]

    @property
    def counts(self) -> list[int]:
        return [self.capacity.agents, *self.capacity.pairs]

    @functools.cached_property
    def starts(self) -> list[int]:
        """Of the agents and of each kind of pair in z, and then its size."""
        return np.cumsum([0, *np.multiply(self.stretches, self.counts)]).tolist()

    @property
    def problems(self) -> list[CompiledProblem | None]:
        return [self.agent, *(pairing and pairing.problem for pairing in self.pairings)]

    @functools.cached_property
    def inputs(self) -> list[range]:
        """The positions of the agent's inputs among the group's, and of each pairing's."""
        counts = [len(problem.sizes) if problem else 0 for problem in self.problems]
        edges = np.cumsum([ENDS + KINDS, *counts]).tolist()
        return list(map(range, edges, edges[1:]))

    def strides(self, part: int) -> list[int]:
        """For each of a part's inputs, the distance between two agents' or two pairs' values."""
        problem = self.problems[part]
        pairs = zip(problem.sizes if problem else (), self.inputs[part], strict=True)
        return [size * self.is_own[k - ENDS - KINDS] for size, k in pairs]

    def strided_inputs(self, part: int) -> list[tuple[int, int]]:
        """Each one's position among the group's inputs, with its stride."""
        return list(zip(self.inputs[part], self.strides(part), strict=True))

    @functools.cached_property
    def input_sizes(self) -> list[int]:
        agents = self.capacity.agents
        sizes = [1 + KINDS, agents, agents, *(2 * count for count in self.capacity.pairs)]
        for part, problem in enumerate(self.problems):
            pairs = zip(problem.sizes if problem else (), self.strides(part), strict=True)
            sizes += (stride * self.counts[part] or size for size, stride in pairs)
        return sizes

    def spread(self, values: Sequence[np.ndarray | None], padding: float) -> np.ndarray:
        """For every entry of z, from the values for each part's own z."""
        pieces = []
        for part, own in enumerate(values):
            if own is not None:
                one = np.full(self.stretches[part], padding, own.dtype)
                places = self.own_places(part - 1) if part else self.places
                one[places] = own[len(own) - len(places) :]
                pieces.append(np.tile(one, self.counts[part]))
        return np.concatenate(pieces)

    @functools.cached_property
    def compiled(self) -> CompiledProblem:
        """The group as the solver sees it. It has no tape and no pattern."""

        def spread(read: Callable[[CompiledProblem], np.ndarray], padding: float) -> np.ndarray:
            return self.spread([read(x) if x else None for x in self.problems], padding)

        size = self.starts[-1]
        role = spread(lambda x: x.helpers.role, 0)
        to_centres = self.spread([self._to_centres(part) for part in range(1 + KINDS)], 0)
        kinds = {problem.corners for problem in self.problems if problem}
        return CompiledProblem(
            source=None,
            sizes=self.input_sizes,
            pattern=None,
            lower=np.where(spread(lambda x: x.has_lower, False), np.nan, -np.inf),
            upper=np.where(spread(lambda x: x.has_upper, False), np.nan, np.inf),
            is_multiplier=spread(lambda x: x.is_multiplier, True),
            player=np.full(size, self.capacity.colours - 1),
            helpers=Helpers(role, np.arange(size) + to_centres),
            layout=Layout(size, primal_count=size),
            cost_count=0,
            affine=False,
            symmetric=False,
            minimises=True,
            is_program=True,
            corners="mixed" if "mixed" in kinds else "convex" if "convex" in kinds else "none",
            has_jumps=any(problem.has_jumps for problem in self.problems if problem),
        )

    def _to_centres(self, part: int) -> Indices | None:
        """For each variable that a part owns, how far on in z its `Helpers.centre` is."""
        if (problem := self.problems[part]) is None:
            return None
        places = self.own_places(part - 1) if part else self.places
        first = problem.size - len(places)
        return places[problem.helpers.centre[first:] - first] - places

    @property
    def _motion(self) -> int:
        return self.horizon * self.state_size

    def _tracks(self, count: int) -> Indices:
        return self.track * np.arange(count)[:, None] + np.arange(self.horizon)


def padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH
