"""Dynamic string averaging (Brooke et al., Algorithms 1 and 2)."""

import functools
import itertools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.basics.batching import ForEachItem
from torchsfp.basics.inputs import number, one_of, whole_number
from torchsfp.derivatives.jacobians import MatrixMap
from torchsfp.linalg.row_steps import ROW_STEPS, row_step
from torchsfp.linalg.sweeps import Sweep, run_sweeps
from torchsfp.linalg.vectors import total
from torchsfp.problem.binding import BoundProblem
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Intervals
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.blocks import BLOCK_STEPS
from torchsfp.solvers.operators import squared_row_norms, step_towards
from torchsfp.solvers.slack_rows import SkippingEvaluation, clearances
from torchsfp.solvers.strings import Catalogue, Link, as_lists, in_blocks, read_weights

Key = int | str
# A function gets the iterate, and the point that its string has reached from there.
Move = Sweep | Callable[[Evaluation, Tensor], Tensor]


class StringAveraging(Solver):
    """Follows each string of projections from `x`, averages the ends, and projects on the domain.

    Each row of a matrix under a `Box` or `Point` is a hyperslab. Any other set under a matrix
    takes a Landweber step of `relaxation / ‖A‖²`, and under a nonlinear map a subgradient step.
    A constraint is known by its name or its position. Constraint weights play no part.

    Args:
        strings: "sequential", "simultaneous", "random" (a new order each iteration, from `seed`); a
            number of strings that share out the rows; a list of strings, each a list of constraints
            and `(constraint, rows)` pairs; or a function from the iteration to such a list. Under
            `minimize`, each of these strings ends with the objective's level. Default:
            "sequential".
        weights: One for each string, adding up to 1, or a function from the iteration to them.
        relaxation: Λ in (0, 2); a dict of them by constraint; or a function of the iteration and
            the constraint. Default: 1.
        block_size: How many rows of a string are projected together and averaged. Default: 1.
        operators: By constraint, a function of its image that stands in for the projection.
        seed: That of the random orders. Default: 0.
        row_step: How far a row moves `x`: "projection", "arm" or "art3". Default: "projection".
        block_step: How a block's rows combine: "average", "extrapolated", "drop" or "sart".
            "extrapolated" also turns Landweber steps into subgradient steps, which are longer.
            Default: "average".
        revisits: The most passes that follow a sweep, each over the rows that the one before found
            violated. With `row_step="art3"` that is ART3+. Default: 0.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> rows = torch.tensor([[1.0, 1.0], [1.0, -1.0]]).to_sparse()
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Box(1.0, 2.0), rows))
        >>> sfp.solve(problem, [0.0, 0.0], sfp.StringAveraging(relaxation=1.5)).status
        <Status.FEASIBLE: 'feasible'>
    """

    patience = 20
    # An instance holds these only if they differ, so that older pickles and checkpoints fit.
    row_step, block_step, revisits = "projection", "average", 0

    def __init__(
        self,
        strings: Any = "sequential",
        weights: Sequence[float] | Callable[[int], Sequence[float]] | None = None,
        *,
        relaxation: float | Mapping[Key, float] | Callable[[int, Key], float] = 1.0,
        block_size: int = 1,
        operators: Mapping[Key, Callable[[Tensor], Tensor]] | None = None,
        seed: int = 0,
        row_step: str = "projection",
        block_step: str = "average",
        revisits: int = 0,
    ) -> None:
        if isinstance(strings, str):
            one_of(strings, "StringAveraging: strings", ["sequential", "simultaneous", "random"])
        elif isinstance(strings, numbers.Number):
            strings = whole_number(strings, "StringAveraging: strings", least=1)
        elif not callable(strings):
            strings = as_lists(strings)
        for name, value in {
            "row_step": one_of(row_step, "StringAveraging: row_step", ROW_STEPS),
            "block_step": one_of(block_step, "StringAveraging: block_step", BLOCK_STEPS),
            "revisits": whole_number(revisits, "StringAveraging: revisits", least=0),
        }.items():
            if value != getattr(self, name):
                setattr(self, name, value)
        if not callable(relaxation):
            for share in relaxation.values() if isinstance(relaxation, Mapping) else [relaxation]:
                self._checked(share)
        self.strings, self.weights, self.relaxation = strings, weights, relaxation
        self.block_size = whole_number(block_size, "StringAveraging: block_size", least=1)
        has_blocks = strings == "simultaneous" or self.block_size > 1
        if self.block_step in ("drop", "sart") and not has_blocks:
            raise ValueError(
                f'StringAveraging: block_step="{block_step}" needs blocks; give a block_size, '
                'or strings="simultaneous"'
            )
        if self.revisits and has_blocks:
            raise ValueError("StringAveraging: revisits are for rows taken in turn, not in blocks")
        operators = {} if operators is None else operators
        if not isinstance(operators, Mapping) or not all(map(callable, operators.values())):
            raise TypeError("StringAveraging: operators must be a dict of functions by constraint")
        self.operators = dict(operators)
        self.seed = whole_number(seed, "StringAveraging: seed", least=0)

    def init(self, point: Evaluation) -> State:
        problem = point.problem
        problem.require_euclidean(self)
        if problem.is_sharded:
            raise ValueError("StringAveraging takes rows in turn and cannot be sharded; use LBFGS")
        self._plan(point, 0)  # unfit strings are refused even if the start is feasible
        return State(point, {"iteration": 0})

    def step(self, state: State) -> State:
        point, iteration = state.point, state.memory["iteration"]
        strings, weights = self._plan(point, iteration)
        ends = [point.x] * len(strings)
        for clearance in filter(None, clearances(point.problem, point.x)):
            clearance.move_to(point.x)
        # The strings advance in step, so that their sweeps can run on separate threads.
        for moves in itertools.zip_longest(*strings):
            sweeps = {k: move for k, move in enumerate(moves) if isinstance(move, Sweep)}
            swept = run_sweeps([(sweep, ends[k]) for k, sweep in sweeps.items()])
            for k, end in zip(sweeps, swept, strict=True):
                ends[k] = end
            ends = [m(point, x) if callable(m) else x for m, x in zip(moves, ends, strict=True)]
        if len(ends) > 1:  # averaging the moves leaves a point that no string moves exactly as is
            ends = [
                total([point.x, *(w * (x - point.x) for w, x in zip(weights, ends, strict=True))])
            ]
        moved = SkippingEvaluation(point.problem, point.problem.into_domain(ends[0]))
        return State(moved, {"iteration": iteration + 1})

    def _plan(self, point: Evaluation, iteration: int) -> tuple[list[list[Move]], list[float]]:
        settings = (self.strings, self.weights, self.relaxation)
        build = functools.partial(self._build_plan, point, iteration)
        changes = any(map(callable, settings)) or self.strings == "random"
        last: dict = point.problem.remember(self, dict)
        if not last or (changes and last["iteration"] != iteration):
            last.update(iteration=iteration, plan=build())
        return last["plan"]

    def _build_plan(
        self, point: Evaluation, iteration: int
    ) -> tuple[list[list[Move]], list[float]]:
        problem = point.problem
        operators = {problem.find(key): own for key, own in self.operators.items()}
        catalogue = Catalogue(problem, set(operators))
        weights = self.weights(iteration) if callable(self.weights) else self.weights
        if self.strings == "simultaneous":
            strings, equal = catalogue.simultaneous()
            weights = equal if weights is None else weights
        elif self.strings == "random":
            strings = [catalogue.shuffled(np.random.default_rng([self.seed, iteration]))]
        elif isinstance(self.strings, str | int):
            strings = catalogue.split(1 if isinstance(self.strings, str) else self.strings)
        else:
            strings = catalogue.read(
                self.strings(iteration) if callable(self.strings) else self.strings
            )
        relaxations = self._relaxations(problem, iteration)
        moves = [
            [
                self._move(point, link, relaxations[link.term], operators.get(link.term))
                for link in in_blocks(string, self.block_size)
            ]
            for string in strings
        ]
        return moves, read_weights(weights, len(strings))

    def _relaxations(self, problem: BoundProblem, iteration: int) -> list[float]:
        relaxation = self.relaxation
        keys = [k if term.name is None else term.name for k, term in enumerate(problem.terms)]
        if callable(relaxation):
            return [self._checked(relaxation(iteration, key)) for key in keys]
        if isinstance(relaxation, Mapping):
            given = {problem.find(key): float(value) for key, value in relaxation.items()}
            return [given.get(k, 1.0) for k in range(len(keys))]
        return [float(relaxation)] * len(keys)

    def _checked(self, relaxation: float) -> float:
        relaxation = number(relaxation, "StringAveraging: relaxation", 0, 2)
        if self.row_step == "art3" and relaxation > 1:
            raise ValueError(
                f'StringAveraging: row_step="art3" reflects, so relaxation must be at most 1, '
                f"not {relaxation:g}"
            )
        return relaxation

    def _move(
        self,
        point: Evaluation,
        link: Link,
        relaxation: float,
        operator: Callable[[Tensor], Tensor] | None,
    ) -> Move:
        problem = point.problem
        term = problem.terms[link.term]
        source = problem.maps[term.source]
        if link.rows is None:
            project = term.project if operator is None else _own_operator(operator, term.label)
            towards = functools.partial(
                step_towards, problem, term, extrapolated=self.block_step == "extrapolated"
            )
            return lambda _, x: x.add(towards(x, project), alpha=relaxation)
        assert isinstance(source, MatrixMap)
        assert isinstance(term.set, Intervals)
        matrix, norms = source.matrix, squared_row_norms(problem, term.source)
        if not link.together:
            lower, upper = term.set.bounds_like(point.x)
            clearance = clearances(problem, point.x)[link.term]
            options = (relaxation, self.row_step, self.revisits, clearance)
            return Sweep(matrix, link.rows, norms, lower, upper, *options)
        index = torch.from_numpy(link.rows).to(point.x.device)
        slabs = term.set.for_rows(index, matrix.shape[0])
        assert isinstance(slabs, Intervals)
        bounds = slabs.bounds_like(point.x)
        is_whole = len(index) == matrix.shape[0] and (np.diff(link.rows) == 1).all()
        block = matrix if is_whole else matrix.rows(index)
        step = BLOCK_STEPS[self.block_step](block, norms[index], relaxation, point.x)

        def move_block(iterate: Evaluation, x: Tensor) -> Tensor:
            if is_whole and x is iterate.x:  # the loop has worked this out for its test
                excess = iterate.residuals[link.term]
            else:
                image = block.product(x)
                excess = image - slabs.project(image)
            return x + step(row_step(self.row_step, excess, *bounds))

        return move_block


def _own_operator(operator: Callable[[Tensor], Tensor], label: str) -> ForEachItem:
    def checked(image: Tensor) -> Tensor:
        moved = operator(image.clone())  # it may work in place
        if not isinstance(moved, Tensor) or moved.shape != image.shape:
            raise ValueError(
                f"{label}: its operator must return a tensor of shape {tuple(image.shape)}"
            )
        return moved.to(image.dtype)

    return ForEachItem(checked)
