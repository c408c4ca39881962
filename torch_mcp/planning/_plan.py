"""What a planner returns at each step."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

from torch import Tensor

from ..results._batched import Operation, collate_by_stacking, read_call, selection
from ..results._solution import Solution, combine_solutions


class Plan(NamedTuple):
    """What the agents will do. `controls` has `(..., horizon, size)` for each agent.

    Of a contingency game they are the likeliest scenario's, and `solution` has all. A plan is
    indexed, moved and joined as a `Solution` is.
    """

    controls: tuple[Tensor, ...]
    solution: Solution

    @property
    def action(self) -> tuple[Tensor, ...]:
        """Each agent's control for now."""
        return tuple(controls.select(-2, 0) for controls in self.controls)

    def detach(self) -> "Plan":
        return Plan(tuple(x.detach() for x in self.controls), self.solution.detach())

    def to(self, *args: Any, **kwargs: Any) -> "Plan":
        """As `Solution.to`."""
        solution = self.solution.to(*args, **kwargs)
        return Plan(tuple(x.to(*args, **kwargs) for x in self.controls), solution)

    def __getitem__(self, index: Any) -> Any:
        """Some of the instances. Where there is no batch to count along, a number still counts the
        fields, as it did in the first release.
        """
        status = self.solution.status
        if not status.ndim and type(index) in (int, slice):
            return (self.controls, self.solution)[index]
        return _combine([self], selection(status, index))

    def __getitems__(self, _: Any) -> NoReturn:
        """A `DataLoader` would take the tuple's length, and serve only two instances."""
        raise TypeError(
            "A Plan is no dataset, since its length counts its fields. Give the DataLoader a list "
            "of its instances: [plan[i] for i in range(count)]."
        )

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> "Plan":  # fmt: skip
        return _combine(*read_call(Plan, func, args, kwargs))


def _combine(plans: Sequence[Plan], operation: Operation) -> Plan:
    solution = combine_solutions([plan.solution for plan in plans], operation)
    by_agent = zip(*(plan.controls for plan in plans), strict=True)
    return Plan(tuple(operation(own, 2) for own in by_agent), solution)


collate_by_stacking(Plan)
