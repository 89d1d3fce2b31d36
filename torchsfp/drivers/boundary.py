"""The one place where a user's problem becomes one of flat real vectors, and a result goes back."""

import contextlib
import copy
import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsfp.basics.batching import scalar_function
from torchsfp.basics.data import Data, WithData
from torchsfp.basics.inputs import as_finite
from torchsfp.basics.layout import Layout, at_path, map_tree
from torchsfp.basics.modes import solving_modes
from torchsfp.drivers.items import Items
from torchsfp.maps.declared import as_operator
from torchsfp.maps.linear import Linear, largest_entry
from torchsfp.maps.pooled import evidence_of_pooling
from torchsfp.maps.repeatable import NotRepeatable, checked_call
from torchsfp.objectives.total_variation import TotalVariation
from torchsfp.problem.binding import bind, blame
from torchsfp.problem.evaluation import Evaluation, first_evaluation
from torchsfp.problem.flat_map import FlatMap, FlatObjective, image_layout, takes_data
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.problem.unknowns import Unknowns
from torchsfp.result import Result
from torchsfp.sets.base import Set, projector
from torchsfp.sets.boxes import Box
from torchsfp.solvers.base import Solver
from torchsfp.solvers.superiorized import Superiorized
from torchsfp.solvers.targets import Subvector

AnySolver = TypeVar("AnySolver", bound=Solver | None)

_TWO_READINGS = (
    "x0 is a tuple of equal-shaped tensors, and is read as the parts of one unknown, though the "
    "problem also suits a batch. For a batch give torch.stack(x0); for parts, a dict"
)


class FlatProblem(Problem):
    """A problem that has crossed the boundary. A solve of it takes and gives flat vectors.

    Only its callbacks see the form of the `unknowns`. `images` has each constraint's own.
    """

    def __init__(
        self,
        constraints: Iterable[Constraint],
        domain: Set | None,
        unknowns: Unknowns,
        images: list[Layout],
    ) -> None:
        super().__init__(constraints, domain)
        self.unknowns, self.images = unknowns, images
        self.kept: dict[Any, Any] = {}
        """As `BoundProblem.kept`. A `Layer` hands it from one solve to the next."""

    def with_constraint(self, constraint: Constraint) -> "FlatProblem":
        return FlatProblem([*self.constraints, constraint], self.domain, self.unknowns, self.images)


class Boundary:
    """`problem` and `start` are flat. What is flat already passes through as it is."""

    def __init__(
        self, problem: Problem, x0: Any, objective: Any = None, data: Any = None, solver: Any = None
    ) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"a solve needs a Problem, not {type(problem).__name__}")
        self._is_inner = isinstance(problem, FlatProblem)
        self._may_be_an_image = self._has_modules = False
        if isinstance(problem, FlatProblem):
            self.problem, self.unknowns, self.start = problem, problem.unknowns, x0.detach().clone()
            return
        functions = {c.label(k): c.map for k, c in enumerate(problem.constraints)}
        functions |= {"the objective": objective, **_superiorized_objectives(solver)}
        self.items, self._starts = Items(functions, data), None
        if isinstance(x0, Result):
            x0 = self._start_from(x0)
        if _may_be_a_batch(x0) and self._starts is None:
            self._read(problem, x0, objective)
        else:
            self._take(problem, x0)

    def _start_from(self, result: Result) -> Any:
        """Only a lone tensor has room for a batch axis. Of other forms, one item will do."""
        if isinstance(result.status, list) and not isinstance(result.x, Tensor):
            self._starts = result.x
        if "as_start" in vars(result):
            return vars(result)["as_start"]()
        return result.x if self._starts is None else map_tree(lambda _, part: part[0], result.x)

    def _take(self, problem: Problem, x0: Any) -> None:
        vars(self).pop("_inside", None)
        self._may_be_an_image = self._has_modules = False
        with self._setting_up():
            data = [] if self.items.data is None else self.items.data.tensors
            held = (t for t in (*problem.tensors_of_maps(), *data) if t.dtype.itemsize > 2)
            self.unknowns = Unknowns(x0, problem.shape, held)
            if self.unknowns.coarsest not in (torch.float32, torch.float64):
                raise TypeError(f"x0 must be float32 or float64, not {self.unknowns.coarsest}")
            x = self.unknowns.x
            self._may_be_an_image = x.ndim == 2 and problem.shape is None
            x = x if self._starts is None else self.unknowns.layout.flatten(self._starts)
            self.start = self.items.starts(x.detach()).clone(memory_format=torch.contiguous_format)
            self._has_modules = bool(self.unknowns.networks)
            self.problem = self._flat_problem(problem)
        self.items.warn_of_pooling(self.problem, self.start)

    def _read(self, problem: Problem, x0: tuple[Tensor, ...], objective: Any) -> None:
        """A tuple of like tensors is several unknowns, unless only a batch suits the problem."""

        def misfit(start: Any) -> Exception | None:
            try:
                self._take(problem, start)
                with torch.no_grad():
                    self.first_evaluation()
                if objective is not None:
                    scalar_function(largest_entry(self.objective(objective)))(self._inside)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:
                return error
            return None

        as_batch, as_unknowns = misfit(list(x0)), misfit(x0)
        if as_unknowns is not None and as_batch is not None:
            raise as_unknowns
        if as_unknowns is not None:
            self._take(problem, list(x0))
        elif as_batch is None:
            warnings.warn(_TWO_READINGS, UserWarning, stacklevel=5)

    def multipliers(self, given: Any) -> list[Tensor]:
        """From a multiplier in the form of each image to flat vectors."""
        if self._is_inner:
            return given or [torch.zeros_like(self.start)]
        images, x = self.problem.images, self.start
        given = [given] if isinstance(given, Tensor) else list(given)
        if len(given) != len(images):
            raise ValueError(
                f"there are {len(given)} multipliers for {len(images)} constraints; to start from "
                "a result with other constraints, give its x"
            )
        flat = []
        for position, (layout, y) in enumerate(zip(images, given, strict=True)):
            with blame(f"the multipliers of {self.problem.constraints[position].label(position)}"):
                y = as_finite(y, "they") if layout.is_tensor else y
                parts = [at_path(y, slot.path).shape for slot in layout.slots]
                if any(
                    p not in (s.shape, x.shape[:-1] + s.shape)
                    for p, s in zip(parts, layout.slots, strict=True)
                ):
                    raise ValueError(f"they do not suit its image, {layout}")
                flat.append(layout.flatten(y).detach().to(x).expand(*x.shape[:-1], -1))
        return flat or [torch.zeros_like(x)]

    def first_evaluation(self) -> Evaluation:
        with self._explaining():
            return first_evaluation(bind(self.problem, self.start), self.start)

    def objective(self, objective: Callable[[Any], Tensor]) -> Callable[[Tensor], Tensor]:
        """A function of the unknowns, for flat vectors. A `Linear` remains one."""
        if self._is_inner:
            return objective
        with self._setting_up(), blame("the objective"):
            if isinstance(objective, Linear):
                linear, image = self._flat_map(objective, "the objective")
                if image.is_complex:
                    raise TypeError("a complex image has no largest entry")
                if isinstance(linear, WithData):
                    return WithData(lambda x, item: linear.function(x, item).amax(), linear.data)
                return linear
            flat = _flat_objective(objective, self.unknowns.for_maps, self.unknowns.layout)
            if getattr(flat, "batched", False):
                checked_call(lambda: flat(self._inside), flat, self.start.device)
            else:
                data = self.items.data_of(objective, self.start)
                self._tried_out(objective, self.unknowns.for_maps, data, "the objective")
                flat = flat if data is None else WithData(flat, data)
        self.items.warn_of_pooling(self.problem, self.start)
        return flat

    def solver(self, solver: AnySolver) -> AnySolver:
        """The solver, or a copy in which the objectives of any `Superiorized` take flat vectors."""
        if solver is None:
            return solver
        changes: dict[str, Any] = {}
        for name, inner in vars(solver).items():
            if isinstance(inner, Solver) and (flat := self.solver(inner)) is not inner:
                changes[name] = flat
        if isinstance(solver, Superiorized) and not self._is_inner:
            parts = list(map(self._flat_part, solver.objective))
            if any(new is not old for new, old in zip(parts, solver.objective, strict=True)):
                changes["objective"] = parts
            if any(isinstance(part.objective, WithData) for part in parts):
                changes["keeps_finished_items"] = True
        if changes:
            solver = copy.copy(solver)
            vars(solver).update(changes)
        return solver

    def restore(self, result: Result) -> Result:
        """`x` in the form of the start, and any multipliers in those of the images."""
        if self._is_inner:
            return result
        if result.multipliers is not None:
            pairs = zip(self.problem.images, result.multipliers, strict=False)
            result = dataclasses.replace(result, multipliers=[a.unflatten(y) for a, y in pairs])
        restored = in_form(result, self.unknowns)
        if self.unknowns.networks:
            vars(restored)["as_start"] = functools.partial(
                self.unknowns.as_start, result.x[(0,) * (result.x.ndim - 1)]
            )
        return restored

    @contextlib.contextmanager
    def _setting_up(self) -> Iterator[None]:
        """Flat sets are part of the graph of the user's, and a map may use autograd itself."""
        with solving_modes(), torch.inference_mode(False), torch.enable_grad(), self._explaining():
            yield

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        """Add to an error how the start was read, where that may be its cause."""
        try:
            yield
        except (TypeError, ValueError) as error:
            if self._may_be_an_image and not isinstance(error.__cause__, NotRepeatable):
                shape = (len(self.unknowns.x), *self.unknowns.layout.slots[0].shape)
                hint = (
                    f"x0 was read as a batch of {shape[0]} vectors; if it is one unknown, give "
                    f"Problem(..., shape={shape})"
                )
            elif self._has_modules and re.search(
                "autograd does not see|must be Tensor", str(error)
            ):
                hint = (
                    "A map gets a copy of the module in x0, and must use that: lambda m: m(inputs)"
                )
            else:
                raise
            raise type(error)(f"{str(error).rstrip('.')}. {hint}") from error

    @functools.cached_property
    def _inside(self) -> Tensor:
        """The start in the domain, outside which a map may refuse to work."""
        if self._domain is None:
            return self.start
        with blame("domain"), torch.no_grad():
            domain = self._domain.cast_like(self.start)
            domain.check_fits(self.start)
            return projector(domain)(self.start)

    def _flat_problem(self, problem: Problem) -> FlatProblem:
        domain = problem.domain
        if domain is not None:
            with blame("domain"):
                domain = domain.laid_out(self.unknowns.layout.in_one_precision())
        self._domain = domain
        maps: dict[int, tuple[Any, Layout]] = {}  # constraints that share a map go on sharing it
        constraints, images = [], []
        for position, given in enumerate(problem.constraints):
            if id(given.map) not in maps:
                maps[id(given.map)] = self._flat_map(given.map, given.label(position))
            function, image = maps[id(given.map)]
            with blame(given.label(position)):
                region = given.set_for(image)
            flat = given
            if function is not given.map or region is not given.set:
                flat = copy.copy(given)
                vars(flat).update(map=function, set=region)
            constraints.append(flat)
            images.append(image)
        # The loop and the solvers count on a constraint, so one that always holds stands in.
        return FlatProblem(
            constraints or [Constraint(Box(-math.inf))], domain, self.unknowns, images
        )

    def _flat_map(self, function: Any, label: str) -> tuple[Any, Layout]:
        x, own = self.start, self.unknowns.layout
        if function is None:
            return None, own.in_one_precision()
        if type(function) is Linear and function.is_real_matrix and not own.is_complex:
            return function, image_layout(x.new_empty(function.shape[0]), function, own)
        _, data = self._inside, self.items.data_of(function, x)  # the domain has its own blame
        with blame(label):
            flat = FlatMap(function, self.unknowns)
            image = self._tried_out(function, flat.argument, data, label)
            flat.layout = image_layout(image, function, own)
            if type(function) is Linear and data is None:
                return Linear(as_operator(flat, own.zeros(), label)), flat.layout
        gives_vectors = flat.layout.is_tensor and len(flat.layout.slots[0].shape) <= 1
        is_flat = own.is_flat and gives_vectors and not flat.layout.is_complex
        function = function if is_flat else flat
        return function if data is None else WithData(function, data), flat.layout

    def _tried_out(
        self, function: Any, restore: Callable[[Tensor], Any], data: Data | None, label: str
    ) -> Any:
        """Its value at the first item. It must be a function of its arguments alone."""
        x = self._inside
        argument = restore((x[0] if x.ndim == 2 else x).detach().clone().requires_grad_())
        arguments = (argument,) if data is None else (argument, data.first)
        value = checked_call(lambda: function(*arguments), [function, argument], x.device)
        if x.ndim == 2 and len(x) > 1 and not isinstance(function, Linear):
            self.items.suspects[label] = evidence_of_pooling(function, arguments, len(x))
        return value

    def _flat_part(self, part: Subvector) -> Subvector:
        """An objective gets the form of its argument, or with `indices` the vector of those."""
        layout = self.unknowns.layout
        if part.of is not None:
            named = (k for k, c in enumerate(self.problem.constraints) if part.of in (k, c.name))
            if (position := next(named, None)) is None:
                return part
            layout = self.problem.images[position]
        if takes_data(part.objective) and (part.indices is not None or part.of is not None):
            raise ValueError("Subvector: an objective that takes data must index for itself")
        if part.indices is not None:
            if layout.is_complex:
                raise ValueError("Subvector: for complex entries, index inside the objective")
            return part
        if part.of is None:
            flat = self.objective(part.objective)
        else:
            flat = _flat_objective(part.objective, layout.unflatten, layout)
        return part if flat is part.objective else dataclasses.replace(part, objective=flat)


def in_form(result: Result, unknowns: Unknowns) -> Result:
    if unknowns.layout.is_flat:
        return result
    return dataclasses.replace(result, x=unknowns.for_user(result.x))


def _may_be_a_batch(x0: Any) -> bool:
    is_of_tensors = type(x0) is tuple and all(isinstance(item, Tensor) for item in x0)
    return is_of_tensors and len({item.shape for item in x0}) == 1 and x0[0].ndim > 0


def _superiorized_objectives(solver: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    while isinstance(solver, Solver):
        if isinstance(solver, Superiorized):
            found |= {
                f"objective {k} of Superiorized": p.objective
                for k, p in enumerate(solver.objective)
            }
        solver = vars(solver).get("solver")
    return found


def _flat_objective(
    objective: Callable[[Any], Tensor], restore: Callable[[Tensor], Any], layout: Layout
) -> Callable[[Tensor], Tensor]:
    is_real_tensor = layout.is_tensor and not layout.is_complex
    fits = isinstance(objective, TotalVariation) and objective.shape == layout.slots[0].shape
    if layout.is_flat or (is_real_tensor and fits):  # TotalVariation takes whole batches of vectors
        return objective
    return FlatObjective(objective, restore, layout)
