"""What the items of a batch have for their own: starts, data and matrices."""

import warnings
from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torchsfp.basics.data import Data
from torchsfp.basics.parameters import Parameterized
from torchsfp.maps.linear import Linear
from torchsfp.maps.of_items import MatrixOfEachItem
from torchsfp.maps.pooled import Evidence
from torchsfp.problem.flat_map import takes_data
from torchsfp.problem.statement import Problem


class Items:
    """`functions` are the user's own by their labels: the maps, and any objectives."""

    def __init__(self, functions: dict[str, Any], data: Any) -> None:
        self.data = None if data is None else Data.checked(data)
        self._counts = {} if self.data is None else {"data": self.data.count}
        takers = [label for label, function in functions.items() if takes_data(function)]
        if takers and self.data is None:
            raise TypeError(
                f"{takers[0]} requires a second argument; give each item's own as data=, with the "
                "batch first"
            )
        if self.data is not None and not takers:
            raise TypeError(
                "data is given, but no objective or map requires a second argument to take it"
            )
        for label, function in functions.items():
            if (matrices := _matrices(function)) is not None:
                self._counts[f"the matrix of {label}"] = len(matrices.values)
        self.suspects: dict[str, Evidence] = {}

    def starts(self, x: Tensor) -> Tensor:
        """One start serves all items."""
        if not self._counts:
            return x
        counts = self._counts | ({"x0": len(x)} if x.ndim == 2 else {})
        count = counts.get("data") or max(filter(None, counts.values()))
        if any(own not in (1, count) for own in counts.values()):
            told = ", ".join(f"{what} has {own}" for what, own in counts.items())
            raise ValueError(f"the numbers of items differ: {told}")
        self.data = self.data and self.data.like(x)
        return x.expand(count, -1)

    def data_of(self, function: Any, x: Tensor) -> Data | None:
        if (matrices := _matrices(function)) is None:
            return self.data if takes_data(function) else None
        values = matrices.values
        values = values.to(x.device, x.dtype.to_complex() if values.is_complex() else x.dtype)
        return Data(values.expand(len(x), *values.shape[1:]), len(x))

    def warn_of_pooling(self, problem: Problem, x: Tensor) -> None:
        """A length alone counts only where nothing else would tell the items apart."""
        for label, evidence in self.suspects.items():
            if evidence is Evidence.BROADCAST or (
                evidence and not self._counts and _are_all_the_same(problem, x)
            ):
                message = (
                    f"{label} gets one item, but seems to close over a tensor with a row for each "
                    f"of the {len(x)} items, and so pools them. If those rows are the items' own, "
                    "give them as data=, and take one item's as a second argument"
                )
                warnings.warn(message, UserWarning, stacklevel=2)
        self.suspects.clear()


def _matrices(function: Any) -> MatrixOfEachItem | None:
    inner = getattr(function, "function", None) if isinstance(function, Linear) else None
    return inner if isinstance(inner, MatrixOfEachItem) else None


def _are_all_the_same(problem: Problem, x: Tensor) -> bool:
    modules: Iterable[Any] = (m for m in problem.modules() if isinstance(m, Parameterized))
    held = ((getattr(m, name), r) for m in modules for r in range(3) for name in m.names_of_rank(r))
    return bool((x == x[0]).all()) and not any(tensor.ndim > rank for tensor, rank in held)
