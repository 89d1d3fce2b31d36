"""A problem as the solvers see it: checked against the start, and in its dtype and device."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import FunctionMap, IdentityMap, MatrixMap
from torchsfp.divergences.base import Divergence
from torchsfp.maps.linear import Linear
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.sets.base import Set, projector

BoundMap = IdentityMap | MatrixMap | FunctionMap
T = TypeVar("T")


@dataclass
class Term:
    """One constraint. `source` is the position of its map, which others may share."""

    label: str
    name: str | None
    set: Set
    source: int
    weight: Any
    """A number. Beside an objective it may be a tensor that broadcasts against the image."""
    divergence: Divergence | None
    project: Callable[[Tensor], Tensor] = field(init=False)

    def __post_init__(self) -> None:
        self.project = projector(self.set)


class Objective(Protocol):
    """A smooth function to lower along with the proximity. It has one value for each item."""

    def __call__(self, x: Tensor, twice: bool = False) -> Tensor:
        """`twice` says that the second derivative will be taken."""

    def mend(self, x: Tensor) -> bool: ...

    def for_items(self, index: Tensor | int) -> "Objective": ...


class BoundProblem:
    """Bound modules are shallow copies, so a solve leaves the user's problem as it was."""

    objective: Objective | None = None
    tol = 0.0
    """The violation at which a method that iterates within one step may stop."""
    tol_is_relative = False
    is_differentiable = False
    """Whether the solution will need gradients."""
    is_sharded = False
    """Whether other ranks take part, and so must share the clock and leave files to the first."""
    metric: Tensor | None = None
    """For each unknown, a factor on the gradient that serves some solvers as a preconditioner."""

    def __init__(self, terms: list[Term], maps: list[BoundMap], domain: Set | None) -> None:
        self.terms, self.maps, self.domain = terms, maps, domain
        self.into_domain = (lambda x: x) if domain is None else projector(domain)
        self.is_linear = not any(isinstance(source, FunctionMap) for source in maps)
        self.divergences = {
            k: t.divergence for k, t in enumerate(terms) if t.divergence is not None
        }
        self._memo: dict[Hashable, Any] = {}
        self._lasting: dict[Hashable, Any] = {}
        self.kept: dict[Hashable, Any] = {}
        """Patterns and orderings. Each is checked as it is used, so other data may use it too."""
        self.announced: list[tuple[str, str]] = []

    def announce(self, method: str, reason: str) -> None:
        """Say which method takes over, and why. The run puts that in its result and its log."""
        self.announced.append((method, reason))

    @property
    def is_curved(self) -> bool:
        """Whether a user's function has a part in the proximity."""
        return not self.is_linear or self.objective is not None

    @property
    def matrix_entries(self) -> int:
        return sum(m.matrix.entries for m in self.maps if isinstance(m, MatrixMap))

    def is_compiled_for(self, x: Tensor) -> bool:
        """Whether its products load the kernels anyway, so that other work may as well use them."""
        matrices = (source.matrix for source in self.maps if isinstance(source, MatrixMap))
        return x.ndim == 1 and any(matrix.is_compiled_for(x) for matrix in matrices)

    def proximity(self, distances: list[Any], bregman_shares: dict[int, Any]) -> Any:
        """From tensors, or from their values on the host."""
        proximity = None
        for k, term in enumerate(self.terms):
            if term.divergence is None:
                share = distances[k] * distances[k] * (term.weight / 2)
            else:
                share = bregman_shares[k]
            proximity = share if proximity is None else proximity + share
        return proximity

    def remember(self, key: Hashable, build: Callable[[], T], *, lasting: bool = False) -> T:
        """Something that depends on the problem alone, such as a norm or a factor.

        What is `lasting` depends only on the maps, and so holds for the problem's variants too.
        """
        memo = self._lasting if lasting else self._memo
        if key not in memo:
            memo[key] = build()
        return memo[key]

    def variant(
        self, terms: list[Term], objective: Objective | None, maps: list[BoundMap] | None = None
    ) -> "BoundProblem":
        """The problem with other sets, weights and objective, and perhaps other maps."""
        other = BoundProblem(terms, self.maps if maps is None else maps, self.domain)
        other.objective, other.tol, other.is_sharded = objective, self.tol, self.is_sharded
        other._lasting, other.announced = self._lasting if maps is None else {}, self.announced
        return other

    def items(self, index: Tensor | int) -> "BoundProblem":
        """The problem for some items of the batch."""
        terms = [
            replace(
                term,
                set=term.set.for_items(index),
                weight=term.weight[index] if isinstance(term.weight, Tensor) else term.weight,
            )
            for term in self.terms
        ]
        other = self.variant(terms, self.objective and self.objective.for_items(index))
        other.maps = [m.for_items(index) if isinstance(m, FunctionMap) else m for m in self.maps]
        other.tol_is_relative, other.kept = self.tol_is_relative, self.kept
        if self.domain is not None:
            other.domain = self.domain.for_items(index)
            other.into_domain = projector(other.domain)
        return other

    def mend(self, x: Tensor) -> bool:
        """Whether autograd gave NaN for some derivative that exists at `x`, and no longer will."""
        parts: list[Any] = [source for source in self.maps if isinstance(source, FunctionMap)]
        parts += [] if self.objective is None else [self.objective]
        if is_mended := sum(part.mend(x) for part in parts) > 0:
            self._lasting["has second derivatives"] = False
        return is_mended

    def find(self, constraint: int | str) -> int:
        """The position of a constraint that is given by name or position."""
        for position, term in enumerate(self.terms):
            if constraint in (position, term.name) and constraint is not None:
                return position
        raise ValueError(f"the problem has no constraint {constraint!r}")

    def require_euclidean(self, solver: object) -> None:
        for term in self.terms:
            if term.divergence is not None:
                raise ValueError(
                    f"{term.label}: {type(solver).__name__} makes Euclidean projections and cannot "
                    f"honour {type(term.divergence).__name__}; use MM or LBFGS"
                )


def bind(problem: Problem, x: Tensor, *, attached: bool = False) -> BoundProblem:
    """If `attached`, the sets and matrices stay as they are, and so in their graphs."""
    maps: list[BoundMap] = []
    originals: list[Any] = []
    terms = []
    for position, constraint in enumerate(problem.constraints):
        label = constraint.label(position)
        source = next((k for k, m in enumerate(originals) if _same(m, constraint.map)), len(maps))
        with blame(label):
            if source == len(maps):
                originals.append(constraint.map)
                maps.append(_bind_map(constraint, x, label, attached))
            term = _bind_term(constraint, x, label, source)
            terms.append(replace(term, set=constraint.set) if attached else term)
    domain = problem.domain if attached or problem.domain is None else problem.domain.cast_like(x)
    if domain is not None:
        with blame("domain"):
            domain.check_fits(x)
    bound = BoundProblem(terms, maps, domain)
    bound.kept = getattr(problem, "kept", {})
    for k, function in enumerate(maps):
        if isinstance(function, FunctionMap):
            function.sparsity = bound.kept.setdefault(("map", k), function.sparsity)
    return bound


@contextlib.contextmanager
def blame(label: str) -> Iterator[None]:
    """Name the part of the problem in an error that arises there."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except (TypeError, ValueError, RuntimeError, IndexError) as error:
        if str(error).startswith(label):
            raise
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{label}: {error}") from error


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    return type(first) is type(second) is Linear and first.matrix.same_as(second.matrix)


def _bind_map(constraint: Constraint, x: Tensor, label: str, attached: bool) -> BoundMap:
    function = constraint.map
    if function is None:
        return IdentityMap(x)
    if type(function) is not Linear:
        return FunctionMap(function, label, constraint.sparsity)
    if function.shape[1] != x.shape[-1]:
        columns = function.shape[1]
        raise ValueError(f"the matrix has {columns} columns, but x0 has {x.shape[-1]} entries")
    return MatrixMap(function.matrix if attached else function.matrix.like(x))


def _bind_term(constraint: Constraint, x: Tensor, label: str, source: int) -> Term:
    divergence = constraint.divergence
    divergence = None if divergence is None or divergence.is_euclidean else divergence.cast_like(x)
    weight = float(constraint.weight.detach())
    if not 0 < weight < float("inf"):  # a trained weight may have drifted
        raise ValueError(f"weight must be positive and finite, not {weight}")
    return Term(label, constraint.name, constraint.set.cast_like(x), source, weight, divergence)
