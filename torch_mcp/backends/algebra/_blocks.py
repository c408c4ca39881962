"""What the functions of QPs share: F is the Jacobian times z, plus constants."""

from typing import Any

import numpy as np

from ...compiler._form import LIMITS
from ...compiler._model import BlockModel
from ..simd._lanes import rows_from
from ..simd._parts import Part, inlined
from ..simd._state import State


def with_slots(part: Part, model: BlockModel) -> Part:
    """The slots hold z, F, its constants and the limits."""
    n = model.size
    starts = {"f": n} | {name: (3 + k) * n for k, name in enumerate(LIMITS)}
    outputs = {name: start + np.arange(n) for name, start in starts.items()}
    return part._replace(
        constants={**part.constants, **outputs},
        lengths={**part.lengths, "slots": 6 * n},
        first_slots=(3 * n, np.concatenate([model.limits[name] for name in LIMITS])),
    )


@inlined
def values(ws: State) -> Any:
    return rows_from(ws.slots, ws.n)


@inlined
def constants(ws: State) -> Any:
    return rows_from(ws.slots, 2 * ws.n)
