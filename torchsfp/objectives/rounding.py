"""Functions with their kinks rounded off about their multipliers (Bertsekas, 1977).

A kink `max {p · u : p ∈ C}` becomes `max {p · u − ‖p − y‖² / 2σ : p ∈ C}`, which is smooth. The
best `p` is the projection of `y + σ u`, and is the next multiplier `y`. Once `y` stops changing,
the two functions have the same value and the same minimiser, however small `σ` is.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.objectives.kink import Kink
from torchsfp.objectives.watching import Found, Function, Place, Replacing, for_one


class Kinks:
    """The exact kinks of one function. Their multipliers are a stretch of a longer vector, from
    `start` to `stop`, in which `slots` gives each kink's part."""

    def __init__(self, found: dict[Place, Found], start: int = 0) -> None:
        self.found, self.start, self.stop = found, start, start
        self.slots: dict[Place, slice] = {}
        for place, kink in found.items():
            self.slots[place] = slice(self.stop, self.stop + kink.size)
            self.stop += kink.size
        self._traces = any(kink.is_compound for kink in found.values())

    def rounded(
        self, function: Function, x: Tensor, duals: Tensor, sharpness: Tensor, exact: bool
    ) -> tuple[Tensor, Tensor]:
        """For one item, the value and the next multipliers."""
        following = {place: duals[slot] for place, slot in self.slots.items()}

        def envelope(place: Place, slot: slice, kink: Kink) -> Tensor:
            u, sigma = kink.u, sharpness[slot.start].detach()
            y, half = duals[slot].reshape(u.shape), (0.5 / sigma).nan_to_num(posinf=0.0)
            y, at = (y, u) if exact else (y.detach(), u.detach())
            p = kink.project(moved := torch.addcmul(y, sigma, at))
            following[place] = p.flatten().to(x.dtype)
            cost = (p.detach() - y).square() * half
            if exact:  # zero, but it has the curvature, and needs only the projection's slope
                cost = cost - (p - p.detach()) * (moved - moved.detach()) * half
            return (kink.summed(p.detach() * u) - kink.summed(cost)).to(u.dtype)

        value = self._called(function, x, envelope)
        return value, torch.cat([duals[: self.start], *following.values(), duals[self.stop :]])

    def arguments(self, function: Function, x: Tensor) -> Tensor:
        """For one item, the `u` of every kink, end to end."""
        found = x.new_zeros(self.stop)

        def note(_: Place, slot: slice, kink: Kink) -> None:
            found[slot] = kink.u.flatten()

        self._called(function, x, note)
        return found[self.start :]

    def _called(
        self, function: Function, x: Tensor, change: Callable[[Place, slice, Kink], Tensor | None]
    ) -> Tensor:
        def replacement(place: Place, kink: Kink) -> Tensor | None:
            fits = self.found[place].size == kink.u.numel()  # a branch may have changed the calls
            return change(place, self.slots[place], kink) if fits else None

        function = for_one(function)
        with Replacing(replacement, self.slots, self._traces):
            return function(x)
