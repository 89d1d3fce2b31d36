"""A first look: whether an interior-point method can serve a problem, and at what cost."""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.by_item import Array, PerItem, each, for_all, to_device, zeros
from torchsfp.linalg.costs import MOST_DENSE_ENTRIES, MOST_MATRIX_ENTRIES
from torchsfp.linalg.vectors import dot, total
from torchsfp.maps.linear import LargestEntry
from torchsfp.methods.progress import Task, Unsuitable
from torchsfp.problem.evaluation import Evaluation

if TYPE_CHECKING:
    from torchsfp.derivatives.lagrangian import SecondDerivatives
    from torchsfp.linalg.central_path import QuadraticProgram
    from torchsfp.problem.program import Program, Values

Places = Array | int | None
"""Of some items in their batch, of one that goes alone, or None for the whole problem."""


def survey(task: Task) -> "Survey":
    """Of the first kind of item. Raises `Unsuitable`."""
    return surveyed(task, kinds(task)[0])[1]


def kinds(task: Task) -> list[Places]:
    """Items run as one if the same bounds are finite, and the same are equal."""
    from torchsfp.problem.formulation import MixedBatch  # SciPy is slow to load

    if task.start.x.shape[:-1] == (1,):
        return [0]
    try:
        surveyed(task, None)
    except MixedBatch as batch:
        return [int(places[0]) if len(places) == 1 else places for places in batch.kinds]
    return [None]


def surveyed(task: Task, places: Places) -> tuple[Task, "Survey"]:
    def look() -> tuple[Task, Survey]:
        if (reason := _in_objective(task)) is not None:
            raise Unsuitable(reason)
        own = task
        if places is not None:
            device = task.start.x.device
            index = places if isinstance(places, int) else torch.from_numpy(places).to(device)
            own = task.for_items(index)
        stated = getattr(task.objective.value, "hessian", None)
        return own, Survey(_program(own.start, own.objective), stated)

    return task.start.problem.remember(("survey", key_of(places)), look)


def key_of(places: Places) -> Any:
    return places.tobytes() if isinstance(places, Array) else places


def survey_of_constraints(point: Evaluation) -> "Survey":
    return Survey(_program(point, None))


def _program(point: Evaluation, objective: Any) -> "Program":
    if (reason := _obstacle(point)) is not None:
        raise Unsuitable(reason)
    from torchsfp.problem.program import Program  # SciPy is slow to load

    return Program(point, objective)


def _obstacle(point: Evaluation) -> str | None:
    """What keeps the constraints from being a program."""
    problem = point.problem
    if problem.is_sharded:
        return "a matrix is sharded"
    if problem.matrix_entries > MOST_MATRIX_ENTRIES:
        return "the matrices are too large to factor"
    sets = [(t.label, t.set, y) for t, y in zip(problem.terms, point.images, strict=True)]
    sets += [] if problem.domain is None else [("the domain", problem.domain, point.x)]
    for label, region, y in sets:
        if region.as_bounds(y) is None:
            name = type(getattr(region, "inner", region)).__name__
            return f"{label}: {name} does not amount to bounds on smooth functions"
    return None


def _in_objective(task: Task) -> str | None:
    function = task.objective.value
    if isinstance(function, LargestEntry):
        matrix = function.linear.matrix
        fits = matrix.has_kernels and matrix.entries <= MOST_DENSE_ENTRIES / 2
        return None if fits else "the objective's matrix cannot be factored"
    return "the objective is nonsmooth" if task.objective.size else None


class Survey:
    """`stated` is the Hessian of an objective that vouches that it is convex and quadratic."""

    def __init__(self, program: "Program", stated: Any = None) -> None:
        self.program, self._stated = program, stated
        self.is_stated = stated is not None and not program.has_functions
        self._eps = torch.finfo(program.point.x.dtype).eps
        y = np.cos(1.0 + np.arange(len(program.softness)) ** 2)
        self._y = for_all(y, program.start) + zeros(1, program.start)
        self._looks_quadratic = self.is_stated or self._check_derivatives()

    @property
    def is_quadratic(self) -> bool:
        """Whether the program seems to be a convex quadratic one, for every item."""
        return self.quadratic is not None

    @functools.cached_property
    def quadratic(self) -> "QuadraticProgram | None":
        from torchsfp.linalg.saddle_choice import are_semidefinite

        program = self.program
        if self.is_stated:
            return program.quadratic(hessian=self._stated)
        if not self._looks_quadratic or self.passes() == math.inf:
            return None
        derivatives = program.derivatives(self._first, 1.0, self._y, self._second)
        if not derivatives.is_finite.all():
            return None
        found = program.quadratic(self._first, derivatives)
        is_convex = found.square is None or are_semidefinite(found.square, 100 * self._eps)
        return found if is_convex else None

    def passes(self) -> float:
        """The backward passes for a Jacobian and a Hessian; infinite if those would not fit."""
        if self._pattern is not None:
            return self.program.lagrangian.pattern.passes
        size = self.program.size
        return size if size * (size + len(self._y)) <= MOST_DENSE_ENTRIES / 2 else math.inf

    def factor_work(self) -> float:
        return self.factor[1]

    @functools.cached_property
    def factor(self) -> tuple[bool, float]:
        """Whether the factor should be dense, and its work for one item."""
        from torchsfp.linalg.costs import dense_work
        from torchsfp.linalg.saddle_choice import cheapest_saddle

        program = self.program
        if self.quadratic is not None:
            rows, square = self.quadratic.rows, self.quadratic.square
        elif self._pattern is not None:
            rows, square = program.split(*self._pattern)
        else:
            equations = int(program.is_equation.sum())
            work = dense_work(len(self._y) - equations, program.width + equations)
            return True, work if self.passes() < math.inf else math.inf
        return cheapest_saddle(square, rows, program.is_equation)

    @functools.cached_property
    def _pattern(self) -> Any:
        """Found beside the start, whose own zeros would hide entries."""
        program, at = self.program, self._first if self._looks_quadratic else self._nearby
        if at.x.ndim == 2:
            return program.of_first_item(at.x, 1.0, self._y).sparse
        if self._looks_quadratic:
            return self._second.sparse
        return program.second_derivatives(at, 1.0, self._y).sparse

    @functools.cached_property
    def _first(self) -> "Values":
        return self.program.at(self.program.inside(self.program.start))

    @functools.cached_property
    def _second(self) -> "SecondDerivatives":
        return self.program.second_derivatives(self._first, 1.0, self._y)

    @functools.cached_property
    def _nearby(self) -> "Values":
        from torchsfp.problem.formulation import mixed

        x, size = self._first.x.copy(), self.program.size
        x[:size] += self.program.steps(x) * mixed(size, x)
        return self.program.at(x)

    def _check_derivatives(self) -> bool:
        """Set the derivatives against the change over a short step and a long one. Returns whether
        they are those of a quadratic program."""
        program, first, nudge = self.program, self._first, self._eps ** (1 / 3)
        if not first.is_finite.all():
            return False

        def holds_far_off() -> bool:
            mismatch = self._mismatch(program.at(program.far_from(first.x)))
            return bool((mismatch <= self._eps**0.75).all())

        if not program.has_functions and holds_far_off():
            return True
        # A fault in a function shows in most items, while a few may lie on a kink.
        if not np.median(mismatch := self._mismatch(self._nearby)) <= 30 * nudge:
            for source in program.functions:
                source.check_derivative(program.tensor(first.x))
            program.lagrangian.is_differenced = not self._has_second_derivatives()
        return program.has_functions and bool((mismatch <= nudge / 30).all()) and holds_far_off()

    def _mismatch(self, other: "Values") -> PerItem:
        """The largest relative error of a derivative's prediction for `other`."""
        here, there = self._first.recorded, other.recorded
        step = (there.x - here.x).detach()
        y = to_device(self._y[len(self._y) - here.rows.shape[-1] :], step)
        try:
            curved, moved = self._second.times(step).tensor_split([step.shape[-1]], -1)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:  # a backward pass has no derivative
            self.program.lagrangian.is_differenced = True
            return each(math.inf, other.x)
        gradients = self._second.gradient, there.gradient(1.0, y)
        slope = (here.gradient(1.0) + there.gradient(1.0) if y.numel() else total(gradients)) / 2
        values = (v.unsqueeze(-1) for v in (here.objective, there.objective, dot(slope, step)))
        errors = [
            self._error(*values, slope * step),
            self._error(*gradients, curved, curved),
            self._error(here.rows, there.rows, moved, moved),
        ]
        return np.max(errors, 0)

    def _error(self, *tensors: Tensor) -> PerItem:
        """From the values before and after, the predicted change, and the terms that sum to it."""
        before, after, predicted, terms = (tensor.numpy(force=True) for tensor in tensors)
        with np.errstate(all="ignore"):
            missed = (abs(after - before - predicted) - 100 * self._eps * abs(after)).sum(-1)
            size = abs(terms).sum(-1)
            share = np.where(np.isfinite(missed + size), missed / size, math.inf)
        return np.where(missed <= 0, 0.0, share)

    def _has_second_derivatives(self) -> bool:
        """Autograd takes a missing one for zero, without a word. Central differences show it."""
        program = self.program
        if program.lagrangian.is_differenced:
            return False
        second = program.second_derivatives(self._nearby, 1.0, self._y)
        v = program.tensor(self._nearby.x - self._first.x)
        products = second.times(v), second.difference(v)
        claimed, seen = (product.tensor_split([program.size], -1) for product in products)
        values = second.gradient, self._nearby.recorded.rows
        return all(
            np.median(self._error(value, value + change, predicted, change)) <= self._eps**0.25
            for value, change, predicted in zip(values, seen, claimed, strict=True)
        )
