"""A problem at one point. Each quantity is worked out when first asked for, and only once."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchsfp.linalg.curvature import Curvature
from torchsfp.linalg.vectors import norm
from torchsfp.maps.jacobians import FunctionMap, Jacobian
from torchsfp.problem.binding import BoundProblem, blame

T = TypeVar("T")


class lazy(Generic[T]):
    """`functools.cached_property` without the lock that it takes in Python 3.11."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: type) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.name] = self.compute(instance)
        return value


def total(values: Sequence[T]) -> T:
    return functools.reduce(operator.add, values)


class Evaluation:
    """`x` is a vector or a batch of vectors. Scalars have one value for each item."""

    def __init__(self, problem: BoundProblem, x: Tensor) -> None:
        self.problem, self.x = problem, x
        if not problem.divergences:
            vars(self)["bregman_shares"] = {}

    def at(self, x: Tensor) -> "Evaluation":
        """The same problem at `x`, after projecting `x` on to the domain."""
        return Evaluation(self.problem, self.problem.into_domain(x))

    def assuming(self, **known: Any) -> "Evaluation":
        """Fill in quantities that are already known."""
        vars(self).update(known)
        return self

    def where(self, keep: Tensor, other: "Evaluation") -> "Evaluation":
        """This evaluation for the items that `keep` marks, and `other` for the rest."""
        kept = int(keep.sum()) if keep.ndim else int(keep)
        if kept in (0, keep.numel()):
            return self if kept else other
        return Evaluation(self.problem, torch.where(keep.unsqueeze(-1), self.x, other.x))

    @lazy
    def linearized(self) -> list[tuple[Tensor, Jacobian]]:
        """Each map's image and Jacobian."""
        return [source.linearize(self.x) for source in self.problem.maps]

    @lazy
    def images(self) -> list[Tensor]:
        """Each constraint's `map(x)`."""
        linearized = self.linearized
        return [linearized[term.source][0] for term in self.problem.terms]

    @lazy
    def residuals(self) -> list[Tensor]:
        """Each image minus its Euclidean projection."""
        linearized, residuals = self.linearized, []
        for term in self.problem.terms:
            image = linearized[term.source][0]
            residuals.append(image - term.project(image))
        return residuals

    @lazy
    def distances(self) -> list[Tensor]:
        return list(map(norm, self.residuals))

    @lazy
    def _bregman_projections(self) -> dict[int, Tensor]:
        return {
            k: divergence.project(self.problem.terms[k].set, self.images[k])
            for k, divergence in self.problem.divergences.items()
        }

    @lazy
    def bregman_shares(self) -> dict[int, Tensor]:
        """By position, the terms of the proximity that do not follow from a distance."""
        return {
            k: self.problem.terms[k].weight
            * divergence.unchecked_value(self._bregman_projections[k], self.images[k])
            for k, divergence in self.problem.divergences.items()
        }

    @lazy
    def proximity(self) -> Tensor:
        return self.problem.proximity(self.distances, self.bregman_shares)

    @lazy
    def _bregman_curvatures(self) -> dict[int, Curvature]:
        return {
            k: divergence.usable_curvature(self._bregman_projections[k], self.images[k])
            for k, divergence in self.problem.divergences.items()
        }

    @lazy
    def curvatures(self) -> list[Curvature]:
        """For each map, `Σ weight · ∇²φ` over its constraints."""
        unit = Curvature(self.x.new_ones(()))
        terms = enumerate(self.problem.terms)
        return self.by_map(
            [self._bregman_curvatures.get(k, unit).scaled(t.weight) for k, t in terms]
        )

    @lazy
    def forces(self) -> list[Tensor]:
        """For each map, the derivative of the proximity with respect to its image."""
        forces = []
        for k, term in enumerate(self.problem.terms):
            if term.divergence is None:
                force = self.residuals[k]
            else:
                gap = self.images[k] - self._bregman_projections[k]
                force = self._bregman_curvatures[k].times(gap)
            forces.append(force if term.weight == 1 else term.weight * force)
        return self.by_map(forces)

    @lazy
    def gradient(self) -> Tensor:
        """The gradient of the proximity."""
        return self.pull_back(self.forces)

    def pull_back(self, vectors: Sequence[Tensor]) -> Tensor:
        """`Σ Jᵀ v`, with one vector for each map."""
        pulled = self.linearized[0][1].adjoint(vectors[0])
        for k in range(1, len(vectors)):
            pulled = pulled + self.linearized[k][1].adjoint(vectors[k])
        return pulled

    def by_map(self, values: list[T]) -> list[T]:
        """From a value for each constraint to their sum for each map."""
        terms, count = self.problem.terms, len(self.problem.maps)
        if len(terms) == count:
            return values
        groups: list[list[T]] = [[] for _ in range(count)]
        for term, value in zip(terms, values, strict=True):
            groups[term.source].append(value)
        return [total(group) for group in groups]


def first_evaluation(problem: BoundProblem, x: Tensor) -> Evaluation:
    """The start, with every part tried out in turn so that an error can name its constraint."""
    with blame("domain"):
        point = Evaluation(problem, problem.into_domain(x))
    linearized: list[tuple[Tensor, Jacobian]] = []
    for term in problem.terms:
        with blame(term.label):
            if term.source == len(linearized):
                linearized.append(problem.maps[term.source].linearize(point.x))
                if isinstance(problem.maps[term.source], FunctionMap):
                    image, jacobian = linearized[-1]
                    jacobian.adjoint(torch.zeros_like(image))  # raises if the graph is cut
            image = linearized[term.source][0]
            if not image.shape[-1]:
                raise ValueError("the map has no outputs")
            term.set.check_fits(image)
            if term.divergence is not None:
                term.divergence.check_fits(image)
                term.divergence.project(term.set, image)
            elif not term.set.batched:
                term.project(image)
    if not point.assuming(linearized=linearized).proximity.isfinite().any():
        raise ValueError(f"{nonfinite_cause(point)} at x0")
    return point


def nonfinite_cause(point: Evaluation) -> str:
    for k, (term, image) in enumerate(zip(point.problem.terms, point.images, strict=True)):
        share = point.bregman_shares.get(k, term.weight * point.distances[k] ** 2 / 2)
        if not image.isfinite().all():
            return f"{term.label}: the map gives NaN or infinity"
        if not share.isfinite().all():
            if term.divergence is not None:
                return f"{term.label}: the image or the set is outside the divergence's domain"
            return f"{term.label}: the squared distance to the set is NaN or overflows"
    return "the proximity overflows"
