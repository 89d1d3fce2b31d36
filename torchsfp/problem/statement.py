"""How users state a problem."""

import collections
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.basics.batching import ForEachItem
from torchsfp.basics.inputs import as_real, number
from torchsfp.divergences.base import Divergence
from torchsfp.linalg.convert import as_matrix
from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.vectors import dot
from torchsfp.maps.jacobians import as_vector
from torchsfp.maps.linear import Linear
from torchsfp.sets.base import Set, projector


class Constraint(nn.Module):
    """`map(x) ∈ set`, which adds `weight · D(P(map(x)), map(x))` to the proximity function.

    `map` is nothing (the identity), a matrix, or a torch function or module of one vector.
    `divergence` is `D`, by default half the squared distance; `P` is its projection on to the set.
    `name` labels the constraint in errors, history and logs.
    `sparsity` is a matrix that is not zero wherever the function's Jacobian may not be. Without it
    the pattern is detected when Newton steps need it.
    """

    weight: Tensor
    sparsity: Any = None

    def __init__(
        self,
        set: Set,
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
            if not isinstance(set, Set):
                raise TypeError(f"the first argument must be a Set, not {set!r:.60}")
            if not isinstance(divergence, Divergence | None):
                raise TypeError(f"divergence must be a Divergence, not {divergence!r:.60}")
            if not isinstance(name, str | None):
                raise TypeError("name must be text")
            if divergence is not None:
                divergence.check_pairing(set)
            is_function = callable(map) and not isinstance(map, Matrix)
            self.map = map if map is None or is_function else Linear(map)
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

    def image(self, x: Tensor) -> Tensor:
        """`map(x)` for a vector or a batch."""
        function = self.map
        if function is None or isinstance(function, Linear):
            return x if function is None else function(x)
        return ForEachItem(lambda item: as_vector(function(item), item))(x)

    def forward(self, x: Tensor) -> Tensor:
        """This constraint's term of the proximity function."""
        image = self.image(x)
        self.set.check_fits(image)
        # The nearest point's own motion does not change the term's gradient, so a user's
        # projection need not be differentiable.
        nearest = self.nearest_to(image if self.set.batched else image.detach())
        return self._term(nearest, image)

    def nearest_to(self, image: Tensor) -> Tensor:
        if self.divergence is None or self.divergence.is_euclidean:
            return projector(self.set)(image)
        return self.divergence.project(self.set, image)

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
    """

    def __init__(
        self, constraints: Constraint | Iterable[Constraint], domain: Set | None = None
    ) -> None:
        super().__init__()
        listed = list(constraints) if isinstance(constraints, Iterable) else [constraints]
        if not listed:
            raise ValueError("a Problem needs at least one constraint")
        for position, constraint in enumerate(listed):
            if not isinstance(constraint, Constraint):
                kind = type(constraint).__name__
                raise TypeError(f"constraint {position} is a {kind}; wrap it in Constraint(...)")
        if not isinstance(domain, Set | None):
            raise TypeError(f"domain must be a Set, not {domain!r:.60}")
        names = collections.Counter(c.name for c in listed if c.name is not None)
        if repeated := [name for name, count in names.items() if count > 1]:
            raise ValueError(f"two constraints are named {repeated[0]!r}")
        self.constraints: Any = nn.ModuleList(listed)
        self.domain = domain

    def forward(self, x: Any) -> Tensor:
        x = x if isinstance(x, Tensor) and x.is_floating_point() else as_real(x, "x")
        return torch.stack([constraint(x) for constraint in self.constraints]).sum(0)
