"""A problem at one point. Each quantity is worked out when first asked for, and only once."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchsfp.basics.deadline import check_deadline
from torchsfp.basics.differences import note_differences
from torchsfp.derivatives.differenced import DifferencedHessian
from torchsfp.derivatives.jacobians import FunctionMap, Jacobian, RecordedJacobian
from torchsfp.linalg.curvature import Curvature
from torchsfp.linalg.vectors import dot, norm, probe, total
from torchsfp.problem.binding import BoundProblem, blame

T = TypeVar("T")

_NUDGE = 2.0**-10


class lazy(Generic[T]):
    """`functools.cached_property` without the lock that it takes in Python 3.11."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute, self.name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, instance: Any, owner: type) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.name] = self.compute(instance)
        return value


def gradient_of(values: Tensor, x: Tensor, *, create_graph: bool = False) -> Tensor:
    """Each item's gradient. Values that do not depend on `x` have a gradient of zero."""
    if not values.requires_grad:
        return torch.zeros_like(x)
    with torch.enable_grad():  # given a seed instead, torch would spend a second importing SymPy
        whole = values.sum() if values.ndim else values
    return torch.autograd.grad(whole, x, create_graph=create_graph, materialize_grads=True)[0]


def _is_one(weight: Tensor | float) -> bool:
    return not isinstance(weight, Tensor) and weight == 1


class Evaluation:
    """A problem at one point, as a solver sees it. Each quantity is worked out once, on first use.

    A solver reads `x`, `proximity`, `gradient`, `images`, `residuals` and `distances`, and moves by
    `at(x)`.

    Args:
        problem: The problem as a solve has bound it. Solvers get theirs from the loop.
        x: A flat vector of shape (n,), or a batch of shape (B, n).

    Examples:
        >>> import torchsfp as sfp
        >>> class Descent(sfp.Solver):
        ...     def step(self, state):
        ...         return sfp.State(state.point.at(state.point.x - state.point.gradient))
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0)))
        >>> sfp.solve(problem, [3.0, 4.0], Descent()).x
        tensor([0.6000, 0.8000], dtype=torch.float64)
    """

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

    def items(self) -> list["Evaluation"]:
        """Each item of a batch, in a problem of its own."""
        problem, count = self.problem, len(self.x)
        problems = problem.remember("items", lambda: [problem.items(k) for k in range(count)])
        return [Evaluation(*item) for item in zip(problems, self.x, strict=True)]

    def for_items(self, index: Tensor | int) -> "Evaluation":
        return Evaluation(self.problem.items(index), self.x[index])

    @lazy
    def linearized(self) -> list[tuple[Tensor, Jacobian]]:
        """Each map's image and Jacobian."""
        check_deadline()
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
        if self.problem.objective is None:
            return self.problem.proximity(self.distances, self.bregman_shares)
        return self.objective + total(list(map(dot, self.term_forces, self.residuals))) / 2

    @lazy
    def _recorded_objective(self) -> tuple[Tensor, Tensor]:
        assert self.problem.objective is not None
        leaf = self.x.detach().requires_grad_()
        with torch.enable_grad():
            return leaf, self.problem.objective(leaf)

    @lazy
    def objective(self) -> Tensor:
        return self._recorded_objective[1].detach()

    @lazy
    def objective_gradient(self) -> Tensor:
        return gradient_of(*reversed(self._recorded_objective))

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
    def binding_curvatures(self) -> list[Curvature]:
        """For each constraint, its weighted curvature in those directions that its set binds."""
        curvatures = []
        for k, term in enumerate(self.problem.terms):
            binding = term.set.binding_curvature(self.images[k], self.residuals[k])
            if (own := self._bregman_curvatures.get(k)) is not None:
                binds = (self.distances[k] > 0).unsqueeze(-1).to(self.x.dtype)
                is_rowwise = binding.is_diagonal and own.is_diagonal
                binding = own.scaled(binding.values if is_rowwise else binds)
            curvatures.append(binding if _is_one(term.weight) else binding.scaled(term.weight))
        return curvatures

    @lazy
    def term_forces(self) -> list[Tensor]:
        """For each constraint, the derivative of the proximity with respect to its image."""
        forces = []
        for k, term in enumerate(self.problem.terms):
            if term.divergence is None:
                force = self.residuals[k]
            else:
                gap = self.images[k] - self._bregman_projections[k]
                force = self._bregman_curvatures[k].times(gap)
            forces.append(force if _is_one(term.weight) else term.weight * force)
        return forces

    @lazy
    def forces(self) -> list[Tensor]:
        """The same for each map."""
        return self.by_map(self.term_forces)

    @lazy
    def gradient(self) -> Tensor:
        """The gradient of the proximity."""
        transposed = self.adjoint(self.forces)
        return (
            transposed if self.problem.objective is None else transposed + self.objective_gradient
        )

    @lazy
    def second_order(self) -> Jacobian:
        """What the Jacobians leave out of the Hessian: `∇²objective + Σ force · ∇²map`."""
        problem = self.problem
        source = problem.remember(
            "second_order", lambda: FunctionMap(torch.clone, "Hessian"), lasting=True
        )

        @torch.enable_grad()
        def recorded(x: Tensor, forces: list[Tensor], twice: bool) -> tuple[Tensor, Tensor]:
            leaf, pairs = x.detach().requires_grad_(), zip(problem.maps, forces, strict=True)
            values = [dot(f, m.evaluate(leaf)) for m, f in pairs if isinstance(m, FunctionMap)]
            values += [] if problem.objective is None else [problem.objective(leaf, twice=twice)]
            slope = gradient_of(total([0 * leaf.sum(-1), *values]), leaf, create_graph=twice)
            return leaf, slope + 0 * leaf

        def differenced(forces: list[Tensor]) -> DifferencedHessian:
            return DifferencedHessian(lambda x: recorded(x, forces, False)[1].detach(), self.x)

        def is_offered() -> bool:
            forces = [probe(force).expand_as(force) for force in self.forces]
            try:
                claimed = RecordedJacobian(source, *recorded(self.x, forces, True))
                return not differenced(forces).contradicts(claimed.adjoint)
            except torch.OutOfMemoryError:
                raise
            except RuntimeError:
                return False

        if problem.remember("has second derivatives", is_offered, lasting=True):
            return RecordedJacobian(source, *recorded(self.x, self.forces, True))
        note_differences("second derivatives")
        return differenced(self.forces)

    @lazy
    def nearby(self) -> "Evaluation":
        """A point where each entry differs by a small share of itself."""
        return self.at(self.x * (1 + _NUDGE * probe(self.x)))

    @lazy
    def magnitudes(self) -> list[Tensor]:
        """For each constraint, the size of the terms that make up each entry of its image.

        An image may be a small difference of large terms. A relative change of `x` shows them.
        """
        images = self.nearby.images
        return [
            y.abs() + (y - residual).abs() + ((moved - y).abs() / _NUDGE).nan_to_num(0.0, 0.0)
            for y, moved, residual in zip(self.images, images, self.residuals, strict=True)
        ]

    def adjoint(self, vectors: Sequence[Tensor]) -> Tensor:
        """`Σ Jᵀ v`, with one vector for each map."""
        transposed = self.linearized[0][1].adjoint(vectors[0])
        for k in range(1, len(vectors)):
            transposed = transposed + self.linearized[k][1].adjoint(vectors[k])
        return transposed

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
                if isinstance(source := problem.maps[term.source], FunctionMap):
                    image, jacobian = linearized[-1]
                    slope = jacobian.adjoint(torch.zeros_like(image))  # raises if the graph is cut
                    if slope.isnan().any() and source.mend(point.x):
                        linearized[-1] = source.linearize(point.x)
                    source.sparsity.check_shape(jacobian.shape)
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
            refusal = getattr(
                getattr(point.problem.maps[term.source], "evaluate", None), "refusal", None
            )
            what = "gives NaN or infinity" if refusal is None else f"raised {refusal!r}"
            return f"{term.label}: the map {what}"
        if not share.isfinite().all():
            if term.divergence is not None:
                return f"{term.label}: the image or the set is outside the divergence's domain"
            return f"{term.label}: the squared distance to the set is NaN or overflows"
    return "the proximity overflows"


def slopeless_cause(point: Evaluation) -> str:
    for where, at in (("at", point), ("beside", point.nearby)):
        for term, force in zip(at.problem.terms, at.term_forces, strict=True):
            slope = at.linearized[term.source][1].adjoint(force)
            if entries := (~slope.isfinite()).nonzero()[:5, 0].tolist():
                what = f"{'NaN' if slope.isnan().any() else 'infinite'} for entries {entries} of x"
                return (
                    f"{term.label}: the map's derivative is not finite {where} this point ({what})"
                )
    return "the gradient is not finite at this point"
