"""The base of all sets."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from torch import Tensor

from torchsfp.basics.batching import ForEachItem
from torchsfp.basics.layout import Layout, at_path, path_text
from torchsfp.basics.parameters import Parameterized
from torchsfp.linalg.curvature import Curvature
from torchsfp.sets.derivative import curvature_of
from torchsfp.sets.entries import Packing, pack, spread


class Bounds(NamedTuple):
    """`lower ≤ function(y[..., part]) ≤ upper`. Without a function they bound entries.

    The function gives a vector for each item, and the bounds broadcast against that. Both stay in
    the graph of the set's tensors.
    """

    lower: Tensor | float
    upper: Tensor | float
    function: Callable[[Tensor], Tensor] | None = None
    part: slice = slice(None)
    softness: Tensor | float = 0.0
    """If positive, a row may leave its bounds, at a cost of its squared distance over twice it."""


class Set(Parameterized):
    """A closed set. Subclass it and write `project` for one image, in the form that the map gives.

    Set `batched = True` if `project` also handles a leading batch axis by itself.

    Examples:
        >>> import torchsfp as sfp
        >>> class Integers(sfp.Set):
        ...     def project(self, y):
        ...         return y.round()
        >>> sfp.solve(sfp.Problem(sfp.Constraint(Integers())), [0.8, 2.1]).x
        tensor([1., 2.], dtype=torch.float64)
    """

    batched = False

    def project(self, y: Tensor) -> Tensor:
        """A point of the set that is nearest to `y`. It must not change `y`."""
        raise NotImplementedError(f"{type(self).__name__} must define project(y)")

    def forward(self, y: Tensor) -> Tensor:
        return self.project(y)

    def laid_out(self, layout: Layout) -> "Set":
        """The same set for images of this form, as the flat real vectors that solvers see."""
        return self if layout.is_flat else Flattened(self, layout)

    def as_bounds(self, y: Tensor) -> list[Bounds] | None:
        """The set as bounds on smooth functions of a vector or batch like `y`, if it can be."""
        return None

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        """`I − ∂P`: the curvature of half the squared distance at `y`, or something above it."""
        return curvature_of(projector(self), y, residual)


class Flattened(Set):
    """A set whose `project` needs the image's own form."""

    def __init__(self, inner: Set, layout: Layout) -> None:
        super().__init__()
        self.inner, self.layout, self.batched = inner, layout, inner.batched

    def project(self, y: Tensor) -> Tensor:
        nearest = self.inner.project(self.layout.unflatten(y))
        for slot in self.layout.slots:
            try:
                fits = at_path(nearest, slot.path).shape == (*y.shape[:-1], *slot.shape)
            except (AttributeError, LookupError, TypeError):
                fits = False
            if not fits:
                what = f"{type(self.inner).__name__}.project(y){path_text(slot.path)}"
                raise ValueError(f"{what} must be a tensor of shape {slot.shape}")
        return self.layout.flatten(nearest)

    def check_fits(self, y: Tensor) -> None:
        if isinstance(self.inner, VectorSet):
            self.inner.check_fits(self.layout.unflatten(y))
        elif not self.inner.names_of_rank(1):  # a number for each item suits any form
            Parameterized.check_fits(self.inner, y)

    def with_tensors(self, change: Callable[[Tensor, int], Tensor]) -> Self:
        other = copy.copy(self)
        vars(other)["inner"] = self.inner.with_tensors(change)
        return other

    def extra_repr(self) -> str:
        return str(self.layout)


class VectorSet(Set):
    """A set that treats an image of any form as the vector of all its entries."""

    batched = True
    takes_complex = False
    """Whether it means the same when a complex entry is read as two real ones."""
    packings: dict[str, Packing] | None = None

    def hold_entries(self, name: str, value: Any, *, infinite: bool = False) -> None:
        """Register a parameter that broadcasts against the image."""
        if value is None:
            self.register_buffer(name, None)
            return
        what = f"{type(self).__name__}: {name}"
        tensor, packing = pack(value, what, infinite=infinite)
        if tensor.is_complex() and not self.takes_complex:
            raise TypeError(f"{what} must be real, not {tensor.dtype}")
        if packing is not None:
            self.packings = {**(self.packings or {}), name: packing}
        self.hold_checked(name, tensor, 1)

    def laid_out(self, layout: Layout) -> Set:
        if layout.is_complex and not self.takes_complex:
            raise TypeError(
                f"{type(self).__name__} needs real numbers, not {layout}; constrain .abs(), .real "
                "or torch.view_as_real(...)"
            )
        changed = {}
        for name in self.names_of_rank(1):
            tensor = getattr(self, name)
            try:
                along = spread(tensor, (self.packings or {}).get(name), layout)
            except ValueError as error:
                raise ValueError(f"{type(self).__name__}: {name} {error}") from error
            if along is not tensor:
                changed[name] = along
        if not changed:
            return self
        other = copy.copy(self)
        vars(other).update(changed, packings=None)
        return other

    def by_modulus(self, layout: Layout) -> Flattened:
        """`laid_out`, for a set whose `project` must see each complex entry as one number."""
        if not all(slot.dtype.is_complex for slot in layout.slots):
            raise TypeError(f"{type(self).__name__} cannot mix real and complex parts: {layout}")
        zeros = layout.zeros()
        entries = Layout(zeros[::2] * 1j, zeros)
        paired = VectorSet.laid_out(self, layout)
        inner = paired.with_tensors(lambda t, rank: entries.unflatten(t) if rank else t)
        return Flattened(inner, entries)


class RowwiseSet(VectorSet):
    """A set that bounds each entry of a vector, so that it still makes sense on a few of them."""

    has_only_bounds = False
    """Whether its tensors are all bounds, so that adding to them moves the set."""

    def slack_at(self, y: Tensor) -> Tensor:
        """How far each entry is inside its bounds; negative where it is outside."""
        raise NotImplementedError

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        return Curvature((residual != 0).to(y.dtype))

    def for_rows(self, index: Tensor, length: int) -> "RowwiseSet":
        """The set for the entries `index` of a vector of `length`, the others being inside."""
        return self.with_tensors(
            lambda tensor, _: tensor[..., index] if tensor.shape[-1:] == (length,) else tensor
        )


def projector(set: Set) -> Callable[[Tensor], Tensor]:
    """The set's projection, for a vector or a batch. A user's set is held to its contract."""
    if set.batched:
        return set.project

    def checked(y: Tensor) -> Tensor:
        nearest = set.project(y.clone())
        if not isinstance(nearest, Tensor) or nearest.shape != y.shape:
            got = tuple(nearest.shape) if isinstance(nearest, Tensor) else type(nearest).__name__
            raise ValueError(
                f"{type(set).__name__}.project must return a tensor of shape {tuple(y.shape)}, "
                f"not {got}"
            )
        return nearest.to(y.dtype)

    return ForEachItem(checked)
