"""A constraint's map whose kinks its bounds make convex."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.batching import ForEachItem, NanWhereUndefined, of_items
from torchsfp.basics.data import Data
from torchsfp.derivatives.jacobians import FunctionMap
from torchsfp.objectives.rounding import Kinks


@dataclass(frozen=True)
class KinkedMap:
    """A row with two bounds is rounded off only above its `middle`, since a kink is not convex
    under the lower one. Other rows have NaN there."""

    evaluate: ForEachItem
    kinks: Kinks
    middle: Tensor | None

    def for_items(self, index: Tensor | int) -> "KinkedMap":
        middle = None if self.middle is None else self.middle[index]
        return replace(self, evaluate=self.evaluate.for_items(index), middle=middle)

    def rounded(self, x: Tensor, duals: Tensor, sharpness: Tensor) -> tuple[Tensor, Tensor]:
        """The image, and the next multipliers."""

        def packed(x: Tensor, own: dict[str, Any]) -> Tensor:
            return torch.cat(self._of_item(x, own))

        both = ForEachItem(packed, self._data(duals, sharpness))(x)
        return both[..., : -duals.shape[-1]], both[..., -duals.shape[-1] :]

    def in_place_of(self, source: FunctionMap, duals: Tensor, sharpness: Tensor) -> FunctionMap:
        """The rounded map. Each item's multipliers are a part of its data."""
        other = copy.copy(source)
        other.data, other.differentiates_twice = self._data(duals, sharpness), None
        other.evaluate = NanWhereUndefined(lambda x, own: self._of_item(x, own)[0], other.data)
        return other

    def arguments(self, x: Tensor) -> Tensor:
        if x.ndim == 1:
            return self.kinks.arguments(self.evaluate, x)
        items = (self.kinks.arguments(of_items(self.evaluate, k), v) for k, v in enumerate(x))
        return torch.stack(list(items))

    def _data(self, duals: Tensor, sharpness: Tensor) -> Data:
        own, data = {"duals": duals, "sharpness": sharpness}, self.evaluate.data
        own |= {} if self.middle is None else {"middle": self.middle}
        own |= {} if data is None or data.count is None else {"item": data.tree}
        return Data(own, len(duals) if duals.ndim == 2 else None)

    def _of_item(self, x: Tensor, own: dict[str, Any]) -> tuple[Tensor, Tensor]:
        data, duals = self.evaluate.data, own["duals"]
        item = () if data is None else (own.get("item", data.tree),)

        def rounded(sharpness: Tensor) -> tuple[Tensor, Tensor]:
            function = self.evaluate.function
            return self.kinks.rounded(lambda x: function(x, *item), x, duals, sharpness, True)

        image, following = rounded(own["sharpness"])
        if self.middle is not None:
            true, middle = rounded(unrounded(duals))[0], own["middle"]
            image = torch.where(true < middle, true, image.where(~(image < middle), middle))
        return image, following


def unrounded(duals: Tensor) -> Tensor:
    """A sharpness that leaves each kink as it is, but with a subgradient for its slope."""
    return torch.full_like(duals, 1 / torch.finfo(duals.dtype).eps)
