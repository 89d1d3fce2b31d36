"""How users state a problem."""

import collections
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.basics.batching import ForEachItem
from torchsfp.basics.data import Data, apart
from torchsfp.basics.inputs import as_real, number, whole_number
from torchsfp.basics.layout import Layout
from torchsfp.basics.modes import full_precision
from torchsfp.derivatives.jacobians import as_vector
from torchsfp.divergences.base import Divergence
from torchsfp.linalg.convert import as_matrix
from torchsfp.linalg.vectors import dot
from torchsfp.maps.linear import Linear, is_function
from torchsfp.problem.flat_map import FlatMap
from torchsfp.problem.unknowns import Unknowns
from torchsfp.sets.base import Set, projector
from torchsfp.sets.product import as_set


class Constraint(nn.Module):
    """`map(x) ∈ set`, which adds `weight · D(P(map(x)), map(x))` to the proximity function.

    Args:
        set: A `Set`, or for an image of several parts a dict or tuple of them.
        map: A matrix of shape (m, n) or (B, m, n), a linear operator, or a torch function or module
            of the unknowns; None is the identity. Its image is a tensor of any shape, real or
            complex, or a tuple or dict of them. A function that requires a second argument gets one
            item's `data`.
        weight: A positive number. It matters only to a compromise. Default: 1.
        divergence: `D`, with `P` as its projection on to the set. None is half the squared
            distance.
        name: Its label in errors, the history and logs.
        sparsity: A matrix of shape (m, n) that is not zero wherever the function's Jacobian may not
            be. Without it the pattern is detected when Newton steps need it.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> constraint = sfp.Constraint(sfp.Box(upper=1.0), lambda x: x @ x, name="disc")
        >>> constraint(torch.tensor([2.0, 1.0]))
        tensor(8.)
    """

    set: Set
    weight: Tensor
    sparsity: Any = None

    def __init__(
        self,
        set: Any,
        map: Any = None,
        weight: float | Tensor = 1.0,
        divergence: Divergence | None = None,
        name: str | None = None,
        *,
        sparsity: Any = None,
    ) -> None:
        super().__init__()
        label = "Constraint" if name is None else f"constraint {name!r}"
        try:
            set = as_set(set, "the first argument")
            if not isinstance(divergence, Divergence | None):
                raise TypeError(f"divergence must be a Divergence, not {divergence!r:.60}")
            if not isinstance(name, str | None):
                raise TypeError("name must be text")
            if divergence is not None:
                divergence.check_pairing(set)
            self.map = map if map is None or is_function(map) else Linear(map)
            if sparsity is not None:
                self.sparsity = as_matrix(sparsity).host_rows()[0] != 0
            number(weight.detach() if isinstance(weight, Tensor) else weight, "weight", 0)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{label}: {error}") from error
        self.set, self.divergence, self.name = set, divergence, name
        if isinstance(weight, nn.Parameter):
            self.weight = weight
        else:
            self.register_buffer("weight", as_real(weight, "weight"))

    def label(self, position: int) -> str:
        return f"constraint {position if self.name is None else repr(self.name)}"

    def image(self, x: Tensor) -> Tensor:
        """`map(x)` for a vector or a batch, in a problem that is flat."""
        function = self.map
        if function is None or isinstance(function, Linear):
            return x if function is None else function(x)
        function, data = apart(function)
        return ForEachItem(lambda own, *item: as_vector(function(own, *item), own), data)(x)

    def set_for(self, layout: Layout) -> Set:
        """The set for flattened images of this form."""
        if layout.is_complex and not (self.divergence is None or self.divergence.is_euclidean):
            raise TypeError(f"{type(self.divergence).__name__} needs a real image, not {layout}")
        return self.set.laid_out(layout)

    def forward(self, x: Any, data: Any = None) -> Tensor:
        """This constraint's term of the proximity function."""
        return self.term_at(Unknowns(x, solving=False), data)

    def term_at(self, unknowns: Unknowns, data: Any = None) -> Tensor:
        x, own = unknowns.x, None if data is None else Data.checked(data).like(unknowns.x)
        with full_precision():
            function = FlatMap(self.map, unknowns)
            image = function.for_each(x if own is None else x.expand(own.count or 1, -1), own)
            set = self.set_for(function.layout)
            set.check_fits(image)
            # The nearest point's own motion does not change the term's gradient, so a user's
            # projection need not be differentiable.
            return self._term(self.nearest_to(image if set.batched else image.detach(), set), image)

    def nearest_to(self, image: Tensor, set: Set | None = None) -> Tensor:
        set = self.set if set is None else set
        if self.divergence is None or self.divergence.is_euclidean:
            return projector(set)(image)
        return self.divergence.project(set, image)

    def _term(self, nearest: Tensor, image: Tensor) -> Tensor:
        weight = self.weight.to(image).reshape(())
        if self.divergence is None:
            return weight * dot(image - nearest, image - nearest) / 2
        return weight * self.divergence(nearest, image)

    def extra_repr(self) -> str:
        return "" if self.name is None else f"name={self.name!r}"


class Problem(nn.Module):
    """Find `x` in `domain` that meets every constraint, or else has the least proximity.

    Every iterate lies in `domain`. Calling the problem gives the proximity function
    `Σ weight · D(P(map(x)), map(x))`, with one value for each item of a batch.

    `x` is a vector, a tensor of `shape`, a module, or a dict or tuple of tensors and modules. A
    further leading axis on a lone tensor is a batch. For a dict or a tuple, `domain` may be one
    of sets; a module's are by the names of its parameters. There may be no constraint at all.

    Args:
        constraints: A `Constraint`, or any number of them.
        domain: A set that holds exactly, or a dict or tuple of them.
        shape: That of one unknown tensor, if it is no vector.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> problem = sfp.Problem([sfp.Constraint(sfp.Ball()), sfp.Constraint(sfp.Box(0.5))])
        >>> problem(torch.tensor([3.0, 4.0]))
        tensor(8.)
    """

    shape: tuple[int, ...] | None = None

    def __init__(
        self,
        constraints: Constraint | Iterable[Constraint],
        domain: Any = None,
        *,
        shape: int | Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
        for position, constraint in enumerate(listed):
            if not isinstance(constraint, Constraint):
                kind = type(constraint).__name__
                raise TypeError(f"constraint {position} is a {kind}; wrap it in Constraint(...)")
        if shape is not None:
            sizes = shape if isinstance(shape, Iterable) else (shape,)
            self.shape = tuple(whole_number(size, "a size in shape", least=1) for size in sizes)
        names = collections.Counter(c.name for c in listed if c.name is not None)
        if repeated := [name for name, count in names.items() if count > 1]:
            raise ValueError(f"two constraints are named {repeated[0]!r}")
        self.constraints: Any = nn.ModuleList(listed)
        self.domain = None if domain is None else as_set(domain, "domain")

    def tensors_of_maps(self) -> Iterator[Tensor]:
        for constraint in self.constraints:
            if isinstance(constraint.map, nn.Module):
                yield from (*constraint.map.parameters(), *constraint.map.buffers())

    def forward(self, x: Any, data: Any = None) -> Tensor:
        unknowns = Unknowns(x, self.shape, self.tensors_of_maps(), solving=False)
        terms = [c.term_at(unknowns, data) for c in self.constraints]
        return torch.stack(terms).sum(0) if terms else unknowns.x.new_zeros(unknowns.x.shape[:-1])

    def extra_repr(self) -> str:
        return "" if self.shape is None else f"shape={self.shape}"
