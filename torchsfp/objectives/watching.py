"""Finding a function's kinks by watching its torch calls."""

import collections
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsfp.basics.batching import of_items
from torchsfp.linalg.vectors import probe
from torchsfp.objectives.kink import Kink
from torchsfp.objectives.kinks import KINKS, OTHER_KINKS
from torchsfp.objectives.traces import CARRIED, COMPLETED, Trace

Function = Callable[[Tensor], Tensor]
Place = tuple[Any, int]  # an operation, and which of its calls
Replacement = Callable[[Place, Kink], Tensor | None]

_MOST_ROWS_ONE_BY_ONE, _MIXTURES = 32, 8


class Replacing(TorchFunctionMode):
    """Offers each kink to `replacement`, with its place among the calls.

    Only the kinks at `places` are made, if those are given. Compound kinks need `traces`.
    """

    def __init__(
        self, replacement: Replacement, places: Collection[Place] | None = None, traces: bool = True
    ) -> None:
        super().__init__()
        self.replacement, self.places = replacement, places
        self.calls: collections.Counter[Any] = collections.Counter()
        self.call: Callable[[], Any] = tuple
        """The operation on offer, as it was written."""
        self._traces: dict[int, tuple[Tensor, int, Trace]] | None = {} if traces else None

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in KINKS or func in COMPLETED:
            self.calls[func] += 1
            place = func, self.calls[func]
            if self.places is None or place in self.places:
                kink = _tried(COMPLETED.get(func), self.trace, *args, **kwargs)
                kink = kink or _tried(KINKS.get(func), *args, **kwargs)
                self.call = lambda: func(*args, **kwargs)
                if kink is not None and (value := self.replacement(place, kink)) is not None:
                    return kink.finish(value)
        result = func(*args, **kwargs)
        if self._traces is not None and (
            own := _tried(CARRIED.get(func), self.trace, *args, **kwargs)
        ):
            values = _values(result)
            self._traces[id(values)] = values, values._version, own
        return result

    def trace(self, value: Any) -> Trace | None:
        _, version, own = (self._traces or {}).get(id(value), (None, None, None))
        return own if own is not None and value._version == version else None


def for_one(function: Function) -> Function:
    """Picking the first item's data is a call too, and must not be counted."""
    return of_items(function, 0)


def _values(result: Any) -> Any:
    """Of a result that may come with positions or vectors."""
    return getattr(result, "S", result[0]) if isinstance(result, tuple) else result


def _tried(rule: Callable[..., Any] | None, *args: Any, **kwargs: Any) -> Any:
    try:
        return rule and rule(*args, **kwargs)
    except torch.OutOfMemoryError:
        raise
    except (TypeError, IndexError, RuntimeError, AttributeError):  # a form that it does not know
        return None


class Found(NamedTuple):
    """A kink that can be treated exactly. `size` is that of its `u`, and `outputs` of its value."""

    size: int
    outputs: int
    is_round: bool
    is_compound: bool


def exact_kinks(function: Function, x: Tensor, sides: Tensor | None = None) -> dict[Place, Found]:
    """By place, the kinks that the function adds up with constant weights, so that it stays convex.
    Under a power or a root an envelope would do harm.

    `sides` has 1 for a row that should be low, −1 for one that should be high, 0 for one that is
    free, and NaN for an equation. Without it the function is an objective.
    """
    function = for_one(function)
    stand_ins: dict[Place, tuple[Tensor, Found]] = {}
    wrong: set[Place] | None = None

    def stand_in(place: Place, kink: Kink) -> Tensor | None:
        nonlocal wrong
        u = kink.u
        if not u.requires_grad or not u.is_floating_point() or not u.numel():
            return None
        if kink.is_guess:
            wrong = _wrong_guesses(function, x) if wrong is None else wrong
            if place in wrong:
                return None
        # It is smooth and positive, so that the operations after it show their curvature.
        value = kink.summed(u - u.detach() + u.detach().abs()) + 1
        stand_ins[place] = value, Found(u.numel(), value.numel(), kink.is_round, kink.is_compound)
        return value

    leaf = x.detach().requires_grad_()
    with torch.enable_grad():
        try:
            with Replacing(stand_in):
                image = function(leaf)
            if not stand_ins:
                return {}
            sums = [image] if sides is None else [image @ c for c in _mixtures(sides)]
            return {
                place: found
                for place, (kink, found) in stand_ins.items()
                if _has_constant_weight(sums, kink, leaf)
            }
        except torch.OutOfMemoryError:
            raise
        except Exception:  # a real fault shows again when the function is called as it is
            return {}


def _wrong_guesses(function: Function, x: Tensor) -> set[Place]:
    """The places whose kink does not have the operation's value, at a point in general position."""
    wrong: set[Place] = set()

    def compare(place: Place, kink: Kink) -> None:
        if kink.is_guess:
            claimed, true = kink.summed(kink.u.square()).sqrt(), mode.call()
            rtol = torch.finfo(true.dtype).eps ** 0.75
            if claimed.shape != true.shape or not torch.allclose(claimed.to(true), true, rtol, 0):
                wrong.add(place)

    beside = x + 0.01 * probe(x).abs() * x.abs().where(x != 0, 1.0)
    with torch.no_grad(), Replacing(compare) as mode:
        function(beside)
    return wrong


def _mixtures(sides: Tensor) -> list[Tensor]:
    """Weights for the rows. If each such sum is convex, so is each row on its side."""
    if len(sides) <= _MOST_ROWS_ONE_BY_ONE:
        weights = list(torch.diag(torch.ones_like(sides)))
    else:
        weights = [(12 * probe(sides, salt)).exp() for salt in range(_MIXTURES)]
    mixtures = [weight * sides.nan_to_num(0.0) for weight in weights]
    if sides.isnan().any():
        equations = sides.isnan() * probe(sides)
        mixtures += [equations, -equations]
    return mixtures


def _has_constant_weight(sums: list[Tensor], kink: Tensor, x: Tensor) -> bool:
    counts = False
    for value in sums:
        (weight,) = torch.autograd.grad(value, kink, create_graph=True, materialize_grads=True)
        if not (weight >= 0).all():
            return False
        counts = counts or bool(weight.any())
        if weight.requires_grad:
            mixed = weight.flatten() @ probe(weight.flatten())
            changes = torch.autograd.grad(
                mixed, (kink, x), retain_graph=True, materialize_grads=True
            )
            if any(change.any() for change in changes):
                return False
    return counts


def names_of_other_kinks(function: Function, x: Tensor, exact: Collection[Place]) -> list[str]:
    """The operations with a kink that the value depends on, but for those at the `exact` places."""

    function = for_one(function)

    def counts(result: Tensor) -> bool:  # an exact kink has cut off the calls that led to it
        return torch.autograd.grad(image, result, None, True, allow_unused=True)[0] is not None

    with torch.enable_grad():
        try:
            with _Naming(exact) as mode:
                image = function(x.detach().requires_grad_()).sum()
            return list(dict.fromkeys(name for name, result in mode.suspects if counts(result)))
        except torch.OutOfMemoryError:
            raise
        except Exception:  # a hint is not worth the result
            return []


class _Naming(Replacing):
    def __init__(self, exact: Collection[Place]) -> None:
        super().__init__(self._noted)
        self.exact, self.is_offered = exact, False
        self.suspects: list[tuple[str, Tensor]] = []

    def _noted(self, place: Place, kink: Kink) -> Tensor | None:
        self.is_offered = place not in self.exact and not kink.is_guess
        return kink.summed(kink.u) if place in self.exact else None

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.is_offered, name = False, getattr(func, "__name__", "").strip("_")
        result = super().__torch_function__(func, _, args, kwargs)
        is_listed = name in OTHER_KINKS or (
            func in KINKS and (func, self.calls[func]) not in self.exact
        )
        if name == "square" or (
            name == "pow" and isinstance(args[-1], int | float) and args[-1] > 1
        ):
            self.suspects = [pair for pair in self.suspects if pair[1] is not args[0]]
        elif is_listed or (self.is_offered and name in ("sqrt", "pow")):
            values = _values(result)
            if isinstance(values, Tensor) and values.requires_grad:
                self.suspects.append((name.replace("linalg_", "linalg."), values))
        return result
