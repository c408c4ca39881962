"""What takes a large group through the driver: its one backend, and its table of strategies."""

from collections.abc import Sequence
from typing import cast

import torch

from ..backends._memory import refuse_above_limit
from ..backends.graph._agents import with_blocks
from ..backends.graph._arrangement import Arrangement
from ..backends.graph._backend import GraphBackend, needed_bytes
from ..backends.graph._rule import Local
from ..backends.native._backend import NativeBackend
from ..backends.native._job import Backend
from ..backends.native._target import WIDTH
from ..runtime._backends import Backends
from ..runtime._build import build_folded
from ..runtime._choice import Request
from ..runtime._points import Points
from ..runtime._settings import DESCENT, NEARBY, QUICK, SEARCH, Setting
from ..runtime._strategies import ANY, CONVEX, INIT, MIXED, PROGRAM, Entry, Tables
from ..solver._loop import Rule
from ..solver.polish._polish import Polish
from ._model import GroupModel
from ._units import GroupPoints

_MANY = 64  # agents, among whom one step length gets nowhere
_PLAIN = PROGRAM | CONVEX | MIXED  # without corners of eigenvalues


def _local(rule: Local, finish: Polish = QUICK) -> Setting:
    return Setting("local", cast(Rule, rule), finish)  # it runs only on this backend's workspace


# Kicks keep a jam from settling, and a wrong order needs them.
_FIRST = (
    Entry({_PLAIN: _local(Local())}),
    Entry({_PLAIN: _local(Local(kicks=2.0, patience=50.0))}, start="best"),
)
_GLOBAL = (
    Entry({ANY: DESCENT}),
    Entry({ANY: NEARBY}, start="best"),
    Entry({ANY: DESCENT}, INIT, "guess"),
)
_GIVING_UP = Local(room=0.1, kicks=2.0, gives_agents_up=True, patience=8.0)
_LAST = Entry({_PLAIN: _local(_GIVING_UP)}, start="best")
_SHARPENING = (
    Entry({ANY: Setting("active set", None, SEARCH.finish)}, start="best", natural=True),
    Entry({_PLAIN: _local(Local(kicks=1.0), SEARCH.finish)}, start="best", natural=True),
)
_ESCAPING = (Entry({_PLAIN: _local(Local(room=1e-3)), ANY: NEARBY}, start="last"),) * 2


class GroupBackends(Backends):
    model: GroupModel

    def __init__(self, arrangement: Arrangement, parts: Sequence[Backends | None]) -> None:
        self.arrangement = arrangement
        agents = parts[0]
        assert agents is not None
        self._agents = agents
        key = GraphBackend, *arrangement.seen.tolist()
        self.inner = agents.once(key, lambda: build_folded(with_blocks(arrangement), WIDTH))
        if isinstance(self.inner, NativeBackend):
            what = f"A group of up to {arrangement.capacity.agents:,} agents"
            needed = needed_bytes(arrangement, self.inner)
            refuse_above_limit(needed, what, arrangement.starts[-1], "Keep fewer pairs or steps.")
        super().__init__(GroupModel(arrangement, parts))
        is_few = arrangement.capacity.agents <= _MANY or len(self.structure.spectral_rows)
        solving = *_FIRST, *(_GLOBAL if is_few else ()), _LAST
        self.tables = Tables(solving, _SHARPENING, _ESCAPING)

    def resolve(self, request: Request, batch: int, device: torch.device) -> Request:
        return request

    def get(self, request: Request, batch: int, device: torch.device) -> Backend:
        assert isinstance(self.inner, NativeBackend)
        inner = self.inner
        return self.once(
            GraphBackend, lambda: GraphBackend(self.arrangement, self.structure, inner)
        )

    def points(self, device: torch.device) -> Points:
        return GroupPoints(self.arrangement, self._agents.points(device))
