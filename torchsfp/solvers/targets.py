"""The objectives that superiorization lowers, and their nonascending directions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.batching import scalar_function
from torchsfp.basics.inputs import as_indices, as_tensor
from torchsfp.derivatives.jacobians import MatrixMap
from torchsfp.linalg.vectors import norm, ratio
from torchsfp.problem.evaluation import Evaluation

Vectors = dict[int | None, Tensor]  # x under None, and images under their map's position


@dataclass
class Subvector:
    """An objective of `Superiorized` on a part of `x`, or of a constraint's image.

    Args:
        objective: A torch function of that part, with one value.
        indices: The part's positions, or a boolean mask. None is every entry.
        of: The name or position of the constraint. None is `x` itself.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> solver = sfp.Superiorized(sfp.CQ(), sfp.Subvector(torch.sum, [0]), kernel=0.9)
        >>> sfp.solve(sfp.Problem(sfp.Constraint(sfp.Box(0.5))), [0.7, 0.7], solver).x
        tensor([0.5000, 0.7000], dtype=torch.float64)
    """

    objective: Callable[[Tensor], Tensor]
    indices: Any = None
    of: int | str | None = None

    def __post_init__(self) -> None:
        if not callable(self.objective):
            raise TypeError(f"an objective must be a function, not {self.objective!r:.60}")
        if self.indices is not None:
            self.indices = as_tensor(self.indices, "Subvector: indices")


class Targets:
    """Objectives, each tied to its vector in one problem."""

    def __init__(self, parts: list[Subvector], point: Evaluation) -> None:
        self.parts = parts
        self.functions = [scalar_function(part.objective) for part in parts]
        self.spaces = [_space(part, point) for part in parts]
        vectors = self.vectors(point)
        pairs = zip(parts, self.spaces, strict=True)
        self.indices = [_positions(part, vectors[space]) for part, space in pairs]

    def vectors(self, point: Evaluation) -> Vectors:
        maps = enumerate(point.problem.maps)
        return {None: point.x} | {
            k: point.linearized[k][0] for k, m in maps if isinstance(m, MatrixMap)
        }

    def _pieces(self, vectors: Vectors) -> list[Tensor]:
        return [
            vectors[space] if index is None else vectors[space].index_select(-1, index)
            for space, index in zip(self.spaces, self.indices, strict=True)
        ]

    def values(self, vectors: Vectors) -> list[Tensor]:
        return [f(piece) for f, piece in zip(self.functions, self._pieces(vectors), strict=True)]

    def values_at(self, point: Evaluation) -> list[Tensor]:
        return self.values(self.vectors(point))

    def nonascending(self, vectors: Vectors) -> tuple[list[Tensor], Vectors]:
        """The values, and for each objective minus its gradient at unit length (Theorem 2.4)."""
        values = []
        directions: Vectors = {}
        for k, piece in enumerate(self._pieces(vectors)):
            value, gradient = self._value_and_gradient(k, piece)
            direction = ratio(gradient, norm(gradient).unsqueeze(-1)).neg_()
            space, index = self.spaces[k], self.indices[k]
            if index is not None:
                direction = torch.zeros_like(vectors[space]).index_add_(-1, index, direction)
            directions[space] = directions[space] + direction if space in directions else direction
            values.append(value)
        return values, directions

    def _value_and_gradient(self, k: int, piece: Tensor) -> tuple[Tensor, Tensor]:
        leaf = piece.detach().requires_grad_()
        gradient = None
        with torch.enable_grad():
            value = self.functions[k](leaf)
            if value.requires_grad:
                (gradient,) = torch.autograd.grad(value.sum(), leaf, allow_unused=True)
        if gradient is None:
            raise ValueError("Superiorized: autograd does not see how the objective depends on x")
        # Where a partial derivative does not exist, the direction has a zero.
        if kinks := getattr(self.parts[k].objective, "kinks", None):
            gradient = gradient.masked_fill(kinks(piece), 0.0)
        return value.detach(), gradient.nan_to_num(0.0, 0.0, 0.0)


def _space(part: Subvector, point: Evaluation) -> int | None:
    if part.of is None:
        return None
    term = point.problem.terms[point.problem.find(part.of)]
    if not isinstance(point.problem.maps[term.source], MatrixMap):
        raise ValueError(f"{term.label}: Subvector(of=...) needs a constraint with a matrix")
    return term.source


def _positions(part: Subvector, vector: Tensor) -> Tensor | None:
    if part.indices is None:
        return None
    length, given = vector.shape[-1], part.indices
    if given.dtype == torch.bool and given.numel() != length:
        raise ValueError(f"Subvector: a mask of {given.numel()} entries for a vector of {length}")
    index = as_indices(given, "Subvector: indices")
    if len(index) and index.max() >= length:
        raise ValueError(f"Subvector: index {int(index.max())} in a vector of {length}")
    return index.to(vector.device)
