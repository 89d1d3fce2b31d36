"""A user's objective with its kinks, and those of the constraints' maps."""

import copy
import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.batching import ForEachItem, of_items, scalar_function
from torchsfp.basics.data import apart
from torchsfp.derivatives.jacobians import FunctionMap
from torchsfp.derivatives.mended import Mended, is_mendable
from torchsfp.linalg.vectors import probe
from torchsfp.objectives.kinked_map import KinkedMap
from torchsfp.objectives.rounding import Kinks
from torchsfp.objectives.watching import Function, exact_kinks


class Nonsmooth:
    """The multipliers of all the kinks are the `size` entries of one vector: first the objective's,
    and then those of the `maps`, which are keyed by their positions in the problem."""

    def __init__(self, objective: Function, x: Tensor) -> None:
        self.value = scalar_function(objective)
        self._function, self._data = apart(objective)
        self._take(Kinks(exact_kinks(self.value, x if x.ndim == 1 else x[0])), {})

    def _take(self, kinks: Kinks, maps: dict[int, KinkedMap]) -> None:
        self.kinks, self.maps = kinks, maps
        every = [kinks, *(kinked.kinks for kinked in maps.values())]
        self.slots = [(each.slots[k], kink) for each in every for k, kink in each.found.items()]
        self.size = every[-1].stop
        self._for_batches = {
            exact: ForEachItem(functools.partial(self._packed, exact), self._data)
            for exact in (False, True)
        }

    def having(self, kinks: Kinks, maps: dict[int, KinkedMap]) -> "Nonsmooth":
        other = copy.copy(self)
        other._take(kinks, maps)
        return other

    def for_items(self, index: Tensor | int) -> "Nonsmooth":
        other = copy.copy(self)
        other.value = of_items(self.value, index)
        other._data = self._data and self._data.for_items(index)
        other._for_batches = {k: each.for_items(index) for k, each in self._for_batches.items()}
        other.maps = {k: kinked.for_items(index) for k, kinked in self.maps.items()}
        return other

    def rounded(
        self, x: Tensor, duals: Tensor, sharpness: Tensor, *, exact: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The objective, and its next multipliers. Second derivatives need `exact`."""
        if not self.kinks.slots:
            return self.value(x), duals
        if x.ndim == 1:
            return self.kinks.rounded(self.value, x, duals, sharpness, exact)
        packed = self._for_batches[exact](torch.cat([x, duals, sharpness], -1))
        return packed[:, 0], packed[:, 1:]

    def following(self, x: Tensor, duals: Tensor, sharpness: Tensor) -> Tensor:
        """The next multipliers of every kink."""
        for part in [self] * bool(self.kinks.slots) + list(self.maps.values()):
            duals = part.rounded(x, duals, sharpness)[1]
        return duals

    def arguments(self, x: Tensor) -> Tensor:
        """The `u` of every kink, in the layout of the multipliers."""
        if x.ndim == 1:
            own = self.kinks.arguments(self.value, x)
        else:
            items = (self.kinks.arguments(of_items(self.value, k), v) for k, v in enumerate(x))
            own = torch.stack(list(items))
        return torch.cat([own, *(kinked.arguments(x) for kinked in self.maps.values())], -1)

    def mend(self, x: Tensor) -> bool:
        """As `FunctionMap.mend`, for an objective with no kinks."""
        if self.kinks.slots or isinstance(self.value, Mended):
            return False
        leaf = x.detach().requires_grad_()
        with torch.enable_grad():
            value = self.value(leaf).sum()
        if not (value.requires_grad and value.isfinite()):
            return False
        (gradient,) = torch.autograd.grad(value, leaf, materialize_grads=True)
        if is_mended := is_mendable(self.value, x, gradient):
            self.value = Mended(self.value)
        return is_mended

    def check_derivative(self, x: Tensor) -> None:
        """Raise if autograd misses a part of the objective."""
        duals = probe(x.new_empty(self.size)).abs()

        def smooth(x: Tensor) -> Tensor:
            return self.rounded(x, duals, 0 * duals)[0] + 0 * x.sum()

        FunctionMap(smooth, "the objective").check_derivative(x if x.ndim == 1 else x[0])

    def _packed(self, exact: bool, packed: Tensor, *item: Any) -> Tensor:
        def function(x: Tensor) -> Tensor:
            return self._function(x, *item).reshape(()).to(x.dtype) if item else self.value(x)

        x, duals, sharpness = packed.split([len(packed) - 2 * self.size, self.size, self.size])
        value, following = self.kinks.rounded(function, x, duals, sharpness, exact)
        return torch.cat([value.unsqueeze(0), following])


@dataclass
class Envelope:
    """The rounded objective as a solver sees it. With a `sharpness` of zero it is linearised."""

    objective: Nonsmooth
    duals: Tensor
    sharpness: Tensor

    def __call__(self, x: Tensor, twice: bool = False) -> Tensor:
        return self.objective.rounded(x, self.duals, self.sharpness, exact=twice)[0]

    def mend(self, x: Tensor) -> bool:
        return self.objective.mend(x)

    def for_items(self, index: Tensor | int) -> "Envelope":
        return Envelope(self.objective.for_items(index), self.duals[index], self.sharpness[index])
