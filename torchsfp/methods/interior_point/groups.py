"""Items that run as one, and how they go on after an iteration."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchsfp.linalg.by_item import Array, PerItem, taken
from torchsfp.linalg.central_path import PathState
from torchsfp.linalg.primal_dual import Iterate
from torchsfp.methods.interior_point.filter_path import FilterState
from torchsfp.methods.interior_point.line_search import Filter
from torchsfp.methods.interior_point.search import Memory
from torchsfp.methods.interior_point.survey import Places, key_of

_KINDS = {kind.__name__: kind for kind in (Memory, PathState, FilterState, Iterate, Filter)}


@dataclass(frozen=True)
class Group:
    """Those at `index`, or all, of the items at `surveyed`, which were surveyed together."""

    surveyed: Places
    index: Array | None = None
    is_quadratic: bool | None = None
    """None until the survey has told."""
    memory: Memory | None = None

    @property
    def places(self) -> Places:
        if self.index is None or self.surveyed is None:
            return self.surveyed if self.index is None else self.index
        return self.surveyed[self.index]  # type: ignore[index]

    @property
    def key(self) -> Any:
        return key_of(self.surveyed), key_of(self.index), self.is_quadratic

    def of_some(self, items: PerItem) -> "Group":
        if items.all():
            return self
        own = np.flatnonzero(items)
        index = own if self.index is None else self.index[own]
        return replace(self, index=index, memory=taken(self.memory, own))

    def places_of(self, items: Array) -> Array:
        return np.flatnonzero(items) if self.places is None else self.places[items]  # type: ignore[index]

    def stored(self) -> dict[str, Any]:
        """In the plain containers that a checkpoint holds."""
        return {**vars(self), "memory": _plain(self.memory)}

    @classmethod
    def revived(cls, stored: dict[str, Any]) -> "Group":
        return cls(**{**stored, "memory": _revived(stored["memory"])})


def _plain(value: Any) -> Any:
    if (name := type(value).__name__) not in _KINDS:
        return value
    return name, *map(_plain, value if isinstance(value, tuple) else vars(value).values())


def _revived(value: Any) -> Any:
    return _KINDS[value[0]](*map(_revived, value[1:])) if isinstance(value, tuple) else value
