"""A first look at one item: whether an interior-point method can serve it, and at what cost."""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.costs import MOST_DENSE_ENTRIES, MOST_MATRIX_ENTRIES
from torchsfp.linalg.vectors import total
from torchsfp.maps.linear import LargestEntry
from torchsfp.methods.progress import Task, Unsuitable
from torchsfp.problem.evaluation import Evaluation

if TYPE_CHECKING:
    from torchsfp.derivatives.lagrangian import SecondDerivatives
    from torchsfp.linalg.central_path import QuadraticProgram
    from torchsfp.problem.program import Program, Values

Array = np.ndarray


def survey(task: Task, point: Evaluation) -> "Survey":
    """Raises `Unsuitable`. `point` is the item's start."""

    def look() -> Survey:
        if (reason := _in_objective(task)) is not None:
            raise Unsuitable(reason)
        function = task.objective.value
        return Survey(_program(point, task.objective), getattr(function, "hessian", None))

    return point.problem.remember("survey", look)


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


def inside(values: Array, lower: Array, upper: Array, push: Array | float) -> Array:
    """The values, moved off their bounds by the share `push` of a bound or of the gap between."""
    with np.errstate(invalid="ignore"):
        gap = upper - lower
        least, most = (
            np.where(np.isfinite(b), b + sign * push * np.minimum(np.maximum(1, abs(b)), gap), b)
            for b, sign in ((lower, 1), (upper, -1))
        )
    return values.clip(least, most)


class Survey:
    """`stated` is the Hessian of an objective that vouches that it is convex and quadratic."""

    def __init__(self, program: "Program", stated: Any = None) -> None:
        self.program, self._stated = program, stated
        self.is_stated = stated is not None and not program.has_functions
        self._box = program.box[0], program.box[1]
        self._eps = torch.finfo(program.point.x.dtype).eps
        self._y = np.cos(1.0 + np.arange(len(program.softness)) ** 2)
        self._mixed = np.sin(0.5 + 1.3 * np.arange(program.width) ** 2)
        self._looks_quadratic = self.is_stated or self._check_derivatives()

    @property
    def is_quadratic(self) -> bool:
        """Whether the program seems to be a convex quadratic one."""
        return self.quadratic is not None

    @functools.cached_property
    def quadratic(self) -> "QuadraticProgram | None":
        from torchsfp.linalg.saddle import is_semidefinite

        if self.is_stated:
            return self.program.quadratic(hessian=self._stated)
        if not self._looks_quadratic or self.passes() == math.inf:
            return None
        found = self.program.quadratic(
            self._first, self.program.derivatives(self._first, 1.0, self._y, self._second)
        )
        is_convex = found.square is None or is_semidefinite(found.square, 100 * self._eps)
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
        """Whether the factor should be dense, and its work."""
        from torchsfp.linalg.costs import dense_work
        from torchsfp.linalg.saddle import cheapest_saddle

        program = self.program
        if self.quadratic is not None:
            rows, square = self.quadratic.rows, self.quadratic.square
        elif self._pattern is not None:
            rows, square = program.split(self._pattern)
        else:
            equations = int(program.is_equation.sum())
            work = dense_work(len(self._y) - equations, program.width + equations)
            return True, work if self.passes() < math.inf else math.inf
        return cheapest_saddle(square, rows, program.is_equation)

    @functools.cached_property
    def _pattern(self) -> Any:
        """Found beside the start, whose own zeros would hide entries."""
        if self._looks_quadratic:
            return self._second.sparse
        return self.program.second_derivatives(self._nearby, 1.0, self._y).sparse

    @functools.cached_property
    def _first(self) -> "Values":
        return self.program.at(inside(self.program.start, *self._box, 0.01))

    @functools.cached_property
    def _second(self) -> "SecondDerivatives":
        return self.program.second_derivatives(self._first, 1.0, self._y)

    @functools.cached_property
    def _nearby(self) -> "Values":
        steps = np.append(
            self.program.steps(self._first.x), [0.0] * (len(self._mixed) - self.program.size)
        )
        return self.program.at(self._first.x + steps * self._mixed)

    def _check_derivatives(self) -> bool:
        """Set the derivatives against the change over a short step and a long one. Returns whether
        they are those of a quadratic program."""
        program, first, nudge = self.program, self._first, self._eps ** (1 / 3)
        if not np.isfinite(first.objective + first.rows.sum()):
            return False

        def holds_far_off() -> bool:
            far = inside(first.x + (1 + abs(first.x)) * self._mixed, *self._box, 0.01)
            return self._mismatch(program.at(far)) <= self._eps**0.75

        if not program.has_functions and holds_far_off():
            return True
        if not (mismatch := self._mismatch(self._nearby)) <= 30 * nudge:
            for source in program.functions:
                source.check_derivative(program.tensor(first.x))
            program.lagrangian.is_differenced = not self._has_second_derivatives()
        return program.has_functions and mismatch <= nudge / 30 and holds_far_off()

    def _mismatch(self, other: "Values") -> float:
        """The largest relative error of a derivative's prediction for `other`."""
        here, there = self._first.recorded, other.recorded
        step = (there.x - here.x).detach()
        y = torch.from_numpy(self._y[len(self._y) - len(here.rows) :]).to(step)
        try:
            curved, moved = self._second.times(step).split([len(step), len(y)])
        except RuntimeError:  # a backward pass has no derivative
            self.program.lagrangian.is_differenced = True
            return math.inf
        gradients = self._second.gradient, there.gradient(1.0, y)
        slope = (here.gradient(1.0) + there.gradient(1.0) if len(y) else total(gradients)) / 2
        return max(
            self._error(here.objective, there.objective, slope @ step, slope * step),
            self._error(*gradients, curved, curved),
            self._error(here.rows, there.rows, moved, moved),
        )

    def _error(self, *tensors: Tensor) -> float:
        """From the values before and after, the predicted change, and the terms that sum to it."""
        before, after, predicted, terms = (tensor.numpy(force=True) for tensor in tensors)
        missed = float(abs(after - before - predicted).sum() - 100 * self._eps * abs(after).sum())
        size = float(abs(terms).sum())
        if missed <= 0:
            return 0.0
        return missed / size if size > 0 and math.isfinite(missed + size) else math.inf

    def _has_second_derivatives(self) -> bool:
        """Autograd takes a missing one for zero, without a word. Central differences show it."""
        program = self.program
        if program.lagrangian.is_differenced:
            return False
        second = program.second_derivatives(self._nearby, 1.0, self._y)
        v = program.tensor(self._nearby.x - self._first.x)
        claimed, seen = (p.tensor_split([len(v)]) for p in (second.times(v), second.difference(v)))
        values = second.gradient, self._nearby.recorded.rows
        return all(
            self._error(value, value + change, predicted, change) <= self._eps**0.25
            for value, change, predicted in zip(values, seen, claimed, strict=True)
        )
