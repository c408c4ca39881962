"""Error bars. Windows overlap in time, so whole groups are resampled."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

_RESAMPLES = 5000
Means = Mapping[str, Any]  # numbers, or arrays with one for each resample


class Scores:
    """Several measures, each with a value for every window, and those windows' groups."""

    def __init__(self, values: Mapping[str, Tensor], groups: Sequence[str]) -> None:
        self._names, members = np.unique(groups, return_inverse=True)
        self._counts = np.bincount(members)
        self._sums = {key: np.bincount(members, x.double().numpy()) for key, x in values.items()}
        count = len(self._names)
        draws = np.random.default_rng(0).multinomial(count, [1 / count] * count, _RESAMPLES)
        self._resampled = {key: draws @ x / (draws @ self._counts) for key, x in self._sums.items()}

    def means(self) -> dict[str, float]:
        return {key: float(x.sum() / self._counts.sum()) for key, x in self._sums.items()}

    def interval(self, statistic: Callable[[Means], np.ndarray]) -> list[float] | None:
        """The middle 95% of a function of the means. One group gives no error bar."""
        if len(self._names) < 2:
            return None
        return np.quantile(statistic(self._resampled), [0.025, 0.975]).tolist()

    def gain(self, new: str, old: str) -> dict[str, object]:
        """By what share of itself the mean of `old` falls to that of `new`."""

        def share(means: Means) -> np.ndarray:
            return (means[old] - means[new]) / np.maximum(means[old], 1e-12)

        return {"share": float(share(self.means())), "interval": self.interval(share)}

    def by_group(self) -> dict[str, dict[str, float]]:
        return {
            str(name): {"windows": int(count)}
            | {key: float(x[k] / count) for key, x in self._sums.items()}
            for k, (name, count) in enumerate(zip(self._names, self._counts, strict=True))
        }
