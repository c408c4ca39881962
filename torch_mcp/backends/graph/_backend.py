"""The function and the factorization of a large group, as one native backend."""

import numpy as np

from ...compiler.tracing._roles import Role
from .._structure import Structure
from ..native._backend import NativeBackend
from ..native._tables import Context, Table, table_bytes
from ..native._workspace import CorneredWorkspace
from ._agents import Agents
from ._arrangement import Arrangement
from ._factorization import Krylov
from ._function import GraphFunction
from ._steps import LocalState

_ROW_LENGTH = 50.0  # about how many terms a row of F has, for judging its rounding
_OTHER_VECTORS = 40  # with an entry for each variable: the problem's, the finish's and the results


def needed_bytes(arrangement: Arrangement, inner: NativeBackend) -> int:
    """By one thread. Most groups touch less than half of it."""
    function = GraphFunction(arrangement, Agents(arrangement, inner))
    records = function, Krylov(arrangement, function), CorneredWorkspace(), LocalState()
    size = function.size
    return 8 * _OTHER_VECTORS * size + sum(table_bytes(x, 1, size, size) for x in records)


class GraphBackend(NativeBackend):
    def __init__(
        self, arrangement: Arrangement, structure: Structure, inner: NativeBackend
    ) -> None:
        """`inner` is for the problem that `with_blocks` gives."""
        self._arrangement = arrangement
        self._agents = Agents(arrangement, inner)
        function = GraphFunction(arrangement, self._agents)
        super().__init__("graph", structure, 1, function, Krylov(arrangement, function))
        facts = vars(self.workspace)
        facts["length"] = np.full(structure.n, _ROW_LENGTH)
        facts["symmetric"] = True  # so are the agents' blocks, whose pivots speak for every player

    def allocate(self, context: Context) -> Table:
        table = super().allocate(context)
        arrangement = self._arrangement
        function = table.inner["function_state"]
        table["player"] = function["player"]
        inner = self._agents.set_up(function.inner["agents"])
        context.nested.append(inner)
        inner.job["kept"] = table.inner["factorization_state"].inner["blocks"]["factors"]
        agent = arrangement.agent
        function.memory["primal"][arrangement.places] = ~agent.is_multiplier
        function.memory["settled"][arrangement.places] = agent.helpers.role != Role.NONE
        for kind in "paid", "shared":
            function.inner[kind].memory["is_step"][: arrangement.horizon] = 1.0
        return table
