"""An objective with its kinks rounded off about their multipliers (Bertsekas, 1977).

A kink `max {p · u : p ∈ C}` becomes `max {p · u − ‖p − y‖² / 2σ : p ∈ C}`, which is smooth. The
best `p` is the projection of `y + σ u`, and is the next multiplier `y`. Once `y` stops changing,
the two functions have the same value and the same minimiser, however small `σ` is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsfp.basics.batching import ForEachItem, scalar_function
from torchsfp.derivatives.jacobians import FunctionMap
from torchsfp.linalg.vectors import probe
from torchsfp.objectives.kinks import KINKS, Kink

Replacement = Callable[[int, Kink], Tensor | None]


class _Replacing(TorchFunctionMode):
    """Offers each kink to `replacement`, with its place among the operations that may have one."""

    def __init__(self, replacement: Replacement) -> None:
        super().__init__()
        self.replacement, self.count = replacement, 0

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (rule := KINKS.get(func)) is not None:
            self.count += 1
            try:
                kink = rule(*args, **kwargs or {})
            except (TypeError, IndexError, RuntimeError):  # a form that the rule does not know
                kink = None
            value = None if kink is None else self.replacement(self.count, kink)
            if kink is not None and value is not None:
                return kink.finish(value)
        return func(*args, **kwargs or {})


class Nonsmooth:
    """A user's objective, and those of its kinks that it adds up with constant positive weights.

    Their multipliers are the entries of one vector. `slots` gives each kink's part of it.
    """

    def __init__(self, objective: Callable[[Tensor], Tensor], x: Tensor) -> None:
        self.value = scalar_function(objective)
        self.slots: dict[int, slice] = {}
        self.size = 0
        for place, size in _summed_kinks(self.value, x if x.ndim == 1 else x[0]).items():
            self.slots[place] = slice(self.size, self.size + size)
            self.size += size
        self._for_batches = {
            exact: ForEachItem(lambda packed, exact=exact: self._packed(packed, exact))  # type: ignore[misc]
            for exact in (False, True)
        }

    def rounded(
        self, x: Tensor, duals: Tensor, sharpness: Tensor, *, exact: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The value, and the next multipliers. Derivatives beyond the first need `exact`."""
        if not self.size:
            return self.value(x), duals
        if x.ndim == 1:
            value, following = self._rounded(x, duals, sharpness, exact)
            return value, torch.cat(following)
        packed = self._for_batches[exact](torch.cat([x, duals, sharpness], -1))
        return packed[:, 0], packed[:, 1:]

    def arguments(self, x: Tensor) -> Tensor:
        """The `u` of every kink, in the layout of the multipliers."""

        def of_item(x: Tensor) -> Tensor:
            found = x.new_zeros(self.size)

            def note(place: int, kink: Kink) -> None:
                if (slot := self._slot(place, kink)) is not None:
                    found[slot] = kink.u.flatten()

            with _Replacing(note):
                self.value(x)
            return found

        return of_item(x) if x.ndim == 1 else torch.stack([of_item(item) for item in x])

    def mend(self, x: Tensor) -> bool:
        """As `FunctionMap.mend`, for an objective with no kinks."""
        source = FunctionMap(self.value, "the objective")
        if self.size or not source.mend(x):
            return False
        self.value = lambda x: source.evaluate(x)[..., 0]
        return True

    def check_derivative(self, x: Tensor) -> None:
        """Raise if autograd misses a part of the objective."""
        duals = probe(x.new_empty(self.size)).abs()

        def smooth(x: Tensor) -> Tensor:
            return self.rounded(x, duals, 0 * duals)[0] + 0 * x.sum()

        FunctionMap(smooth, "the objective").check_derivative(x if x.ndim == 1 else x[0])

    def _slot(self, place: int, kink: Kink) -> slice | None:
        slot = self.slots.get(place)  # a branch in the objective may have changed its operations
        return slot if slot is not None and slot.stop - slot.start == kink.u.numel() else None

    def _packed(self, packed: Tensor, exact: bool) -> Tensor:
        x, duals, sharpness = packed.split([len(packed) - 2 * self.size, self.size, self.size])
        value, following = self._rounded(x, duals, sharpness, exact)
        return torch.cat([value.unsqueeze(0), *following])

    def _rounded(
        self, x: Tensor, duals: Tensor, sharpness: Tensor, exact: bool
    ) -> tuple[Tensor, list[Tensor]]:
        following = {place: duals[slot] for place, slot in self.slots.items()}

        def envelope(place: int, kink: Kink) -> Tensor | None:
            if (slot := self._slot(place, kink)) is None:
                return None
            u, sigma = kink.u, sharpness[slot.start].detach()
            y = duals[slot].reshape(u.shape)
            y, at = (y, u) if exact else (y.detach(), u.detach())
            p = kink.project(torch.addcmul(y, sigma, at))
            following[place] = p.flatten().to(x.dtype)
            cost = (p - y).square() * (0.5 / sigma).nan_to_num(posinf=0.0)
            return (kink.summed(p * u) - kink.summed(cost)).to(u.dtype)

        with _Replacing(envelope):
            return self.value(x), list(following.values())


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
        return Envelope(self.objective, self.duals[index], self.sharpness[index])


def _summed_kinks(objective: Callable[[Tensor], Tensor], x: Tensor) -> dict[int, int]:
    """By place, the size of each such kink. Under a power or a root an envelope would do harm."""
    stand_ins: dict[int, tuple[Tensor, int]] = {}

    def stand_in(place: int, kink: Kink) -> Tensor | None:
        u = kink.u
        if not u.requires_grad or not u.is_floating_point() or not u.numel():
            return None
        # It is smooth and positive, so that the operations after it show their curvature.
        value = kink.summed(u - u.detach() + u.detach().abs()) + 1
        stand_ins[place] = value, u.numel()
        return value

    leaf, sizes = x.detach().requires_grad_(), {}
    with torch.enable_grad():
        try:
            with _Replacing(stand_in):
                value = objective(leaf)
            for place, (kink, size) in stand_ins.items():
                if _has_constant_weight(value, kink, leaf):
                    sizes[place] = size
        except Exception:  # a real fault shows again when the objective is called as it is
            return {}
    return sizes


def _has_constant_weight(value: Tensor, kink: Tensor, x: Tensor) -> bool:
    (weight,) = torch.autograd.grad(value, kink, create_graph=True, materialize_grads=True)
    if not weight.any() or not (weight >= 0).all():
        return False
    if not weight.requires_grad:
        return True
    mixed = weight.flatten() @ probe(weight.flatten())
    changes = torch.autograd.grad(mixed, (kink, x), retain_graph=True, materialize_grads=True)
    return not any(change.any() for change in changes)
