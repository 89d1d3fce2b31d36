"""A first look at one item: whether an interior-point method can serve it, and at what cost."""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import MatrixMap
from torchsfp.linalg.costs import MOST_DENSE_ENTRIES, MOST_MATRIX_ENTRIES
from torchsfp.linalg.vectors import norm
from torchsfp.maps.linear import LargestEntry
from torchsfp.methods.progress import Task, Unsuitable
from torchsfp.problem.evaluation import Evaluation

if TYPE_CHECKING:
    from torchsfp.linalg.central_path import QuadraticProgram
    from torchsfp.problem.program import Program, Values

Array = np.ndarray


def survey(task: Task, point: Evaluation) -> "Survey":
    """Raises `Unsuitable`. `point` is the item's start."""

    def look() -> Survey:
        from torchsfp.problem.program import Program

        if (reason := obstacle(point) or _in_objective(task)) is not None:
            raise Unsuitable(reason)
        function = task.objective.value
        return Survey(Program(point, function), getattr(function, "hessian", None))

    return point.problem.remember("survey", look)


def obstacle(point: Evaluation) -> str | None:
    """What keeps the constraints from being a program."""
    problem = point.problem
    if problem.is_sharded:
        return "a matrix is sharded"
    if (
        sum(m.matrix.entries for m in problem.maps if isinstance(m, MatrixMap))
        > MOST_MATRIX_ENTRIES
    ):
        return "the matrices are too large to factor"
    sets = [(t.label, t.set, y) for t, y in zip(problem.terms, point.images, strict=True)]
    for label, region, y in sets + [("the domain", problem.domain, point.x)] * bool(problem.domain):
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
        self._box = program.lower[: program.width], program.upper[: program.width]
        self._eps = torch.finfo(program.point.x.dtype).eps
        self._y = np.cos(1.0 + np.arange(len(program.softness)) ** 2)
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
        found = self.program.quadratic(self.first)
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
        return self.program.second_derivatives(self._nearby, 1.0, self._y).sparse()

    def _check_derivatives(self) -> bool:
        """Set the derivatives against the change over a short step. Returns whether they stay the
        same over a long one too."""
        program, nudge = self.program, self._eps ** (1 / 3)
        self.first = program.at(inside(program.start, *self._box, 0.01))
        mixed = np.sin(0.5 + 1.3 * np.arange(program.width) ** 2)
        step = np.zeros(program.width)
        step[: program.size] = program.steps(self.first.x) * mixed[: program.size]
        self._nearby = program.at(self.first.x + step)
        if not np.isfinite(self.first.objective + self.first.rows.sum()):
            return False
        first, second = self._mismatch(self._nearby)
        if not max(first, second) <= 30 * nudge:
            for source in program.function_maps:
                source.check_derivative(program.tensor(self.first.x))
            if not self._has_second_derivatives(step):
                program.lagrangian.is_differenced = True
        if not second <= nudge / 30:
            return False
        far = inside(self.first.x + (1 + abs(self.first.x)) * mixed, *self._box, 0.01)
        return self._mismatch(program.at(far))[1] <= self._eps**0.75

    def _mismatch(self, other: "Values") -> tuple[float, float]:
        """The relative error of the first and of the second derivatives, on the way to `other`."""
        program, here, there = self.program, self.first.recorded, other.recorded
        step = (there.x - here.x).detach()
        y = torch.from_numpy(self._y[len(self._y) - len(here.rows) :]).to(step)
        try:
            second = program.second_derivatives(self.first, 1.0, self._y)
            curved, moved = second.times(step).split([len(step), len(y)])
        except RuntimeError:  # a backward pass has no derivative
            program.lagrangian.is_differenced = True
            return math.inf, math.inf
        slope = (here.gradient(1.0) + there.gradient(1.0)) / 2
        errors = [
            self._error(here.objective, there.objective, slope @ step, slope.abs() @ step.abs()),
            self._error(second.gradient, there.gradient(1.0, y), curved, norm(curved)),
            self._error(here.rows, there.rows, moved, norm(moved)),
        ]
        errors = [math.inf if math.isnan(error) else error for error in errors]
        return errors[0], max(errors[1:])

    def _error(self, before: Tensor, after: Tensor, predicted: Tensor, size: Tensor) -> float:
        before, after = before.detach(), after.detach()
        missed = float((after - before - predicted).norm() - 100 * self._eps * after.norm())
        return 0.0 if missed <= 0 else missed / (float(size) or math.nan)

    def _has_second_derivatives(self, step: Array) -> bool:
        """Autograd takes a missing one for zero, without a word. Central differences show it."""
        if self.program.lagrangian.is_differenced:
            return False
        second = self.program.second_derivatives(self._nearby, 1.0, self._y)
        v, size = self.program.tensor(step), self.program.size
        pairs = zip(
            second.times(v).tensor_split([size]),
            second.difference(v).tensor_split([size]),
            strict=True,
        )
        values = second.gradient, self._nearby.recorded.rows.detach()
        return all(
            self._error(value, value + seen, claimed, norm(seen)) <= self._eps**0.25
            for (claimed, seen), value in zip(pairs, values, strict=True)
        )
