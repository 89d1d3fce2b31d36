"""`Layer`: a batch of problems as a step of a network."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp.basics.inputs import as_tensor, one_of
from torchsfp.basics.layout import Path, leaves, map_tree
from torchsfp.basics.modes import solving_modes
from torchsfp.drivers.boundary import Boundary
from torchsfp.drivers.minimize import minimize
from torchsfp.drivers.solve import NOT_A_MINIMISER, solve
from torchsfp.problem.statement import Problem
from torchsfp.result import Result, Status, has_status
from torchsfp.run.implicit import has_graph

_SET_BY_THE_LAYER = ("data", "differentiable", "checkpoint", "multipliers")
_MOST_ITEMS_TO_NAME = 5


class Layer(nn.Module):
    """`layer(data)` is `argmin objective(x, item)` over the problem's feasible set, for each item.

    Gradients reach the data, and every tensor of the objective, the maps and the sets. Patterns,
    colours and orderings are kept from call to call. The solutions have the form of `x0` behind a
    batch axis, and its dtype, or float32 if the data is no finer. `result` is the last `Result`.

    Args:
        objective: As for `minimize`. None means `solve`, whose best compromise counts as solved.
        problem: Its maps may take an item's data too.
        x0: As for `solve`. One start serves all items.
        unsolved: "warn" or "raise". An item that is not solved gives its best point, and no
            gradient. Default: "warn".
        warm_start: Whether to start from the last solutions, if they are as many. That pays where
            each item's data changes little from call to call. Default: False.
        **options: Those of `minimize` or `solve`, such as `tol`, `method` or `time_limit`.

    Raises:
        RuntimeError: From a call that leaves an item unsolved, with `unsolved="raise"`.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0)))
        >>> layer = sfp.Layer(lambda x, point: (x - point).square().sum(), problem, torch.zeros(2))
        >>> layer(torch.tensor([[3.0, 4.0], [0.3, 0.1]])).round(decimals=2)
        tensor([[0.6000, 0.8000],
                [0.3000, 0.1000]])
    """

    def __init__(
        self,
        objective: Callable[..., Tensor] | None,
        problem: Problem,
        x0: Any,
        *,
        unsolved: str = "warn",
        warm_start: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        if objective is not None and not callable(objective):
            raise TypeError(f"the objective must be a function or None, not {objective!r:.60}")
        if not isinstance(problem, Problem):
            raise TypeError(f"a Layer needs a Problem, not {type(problem).__name__}")
        if refused := [name for name in _SET_BY_THE_LAYER if name in options]:
            raise TypeError(f"a Layer takes no {refused[0]}=")
        self.objective, self.problem, self.x0 = objective, problem, _Start(x0)
        self.unsolved = one_of(unsolved, "unsolved", ("warn", "raise"))
        self.warm_start, self.options = warm_start, {"progress": False, **options}
        self.result: Result | None = None
        self._forget()

    def _forget(self, shapes: Any = None) -> None:
        self._shapes = shapes
        self._kept: dict[Any, Any] = {}
        self._last: Result | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_kept": {}}

    def forward(self, data: Any = None) -> Any:
        """`data` is a tensor, or a tuple or dict of them, with the batch first."""
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._solutions)(data)
        return self._solutions(data)

    @solving_modes()
    def _solutions(self, data: Any) -> Any:
        boundary = Boundary(
            self.problem, self.x0(), self.objective, data, self.options.get("solver")
        )
        given = [] if boundary.items.data is None else boundary.items.data.tensors
        if (shapes := [boundary.start.shape[-1], *(t.shape[1:] for t in given)]) != self._shapes:
            self._forget(shapes)
        boundary.problem.kept = self._kept
        flat = self._solved(boundary)
        self._last = dataclasses.replace(flat, **_detached(flat))
        self.result, x = boundary.restore(self._last), flat.x
        if not (is_solved := _is_solved(flat)).all():
            self._forget()  # a NaN would have filled the patterns
            self._report(is_solved)
            x = x.where(is_solved.unsqueeze(-1), x.detach())
        floats = [t for _, t in leaves(data) if isinstance(t, Tensor) and t.is_floating_point()]
        is_single = floats and all(tensor.dtype != torch.float64 for tensor in floats)
        return map_tree(_in_float32 if is_single else lambda _, t: t, boundary.unknowns.for_user(x))

    def _solved(self, boundary: Boundary) -> Result:
        problem, x, options = boundary.problem, boundary.start, dict(self.options)
        objective = None if self.objective is None else boundary.objective(self.objective)
        options["solver"] = boundary.solver(options.get("solver"))
        if torch.is_grad_enabled() and has_graph(problem, x, objective):
            options["differentiable"] = True
        if self.warm_start and self._last is not None and self._last.x.shape == x.shape:
            x = self._last.x.to(x).clone()
            if self._last.multipliers is not None:
                options["multipliers"] = [y.to(x).clone() for y in self._last.multipliers]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", NOT_A_MINIMISER)
            if objective is None:
                return solve(problem, x, **options)
            return minimize(objective, problem, x, **options)

    def _report(self, is_solved: Tensor) -> None:
        assert self.result is not None
        message = f"Layer: the problem was not solved ({self.result.message})"
        if is_solved.ndim:
            places = (~is_solved).nonzero()[:, 0].tolist()
            named = [*map(str, places[:_MOST_ITEMS_TO_NAME]), "..."][: len(places)]
            message = (
                f"Layer: {len(places)} of {len(is_solved)} items were not solved, at "
                f"{', '.join(named)} ({self.result.message}); layer.result has the details"
            )
        if self.unsolved == "raise":
            raise RuntimeError(message)
        warnings.warn(message, RuntimeWarning, stacklevel=1)

    def extra_repr(self) -> str:
        return f"unsolved={self.unsolved!r}, warm_start={self.warm_start}"


class _Start(nn.Module):
    """Its arrays are buffers, so that they follow `.to()`."""

    def __init__(self, x0: Any) -> None:
        super().__init__()
        self._names: dict[Path, str] = {}
        self._skeleton = map_tree(self._hold, x0.x if isinstance(x0, Result) else x0)

    def _hold(self, path: Path, value: Any) -> Any:
        if not isinstance(value, Tensor | np.ndarray | nn.Module):
            return value
        self._names[path] = name = f"part{len(self._names)}"
        if isinstance(value, nn.Module):
            self.add_module(name, value)
        else:
            self.register_buffer(name, as_tensor(value, "x0").detach().clone())
        return None

    def forward(self) -> Any:
        def held(path: Path, value: Any) -> Any:
            return getattr(self, self._names[path]) if path in self._names else value

        return map_tree(held, self._skeleton)


def _is_solved(result: Result) -> Tensor:
    if result.optimal is not None:
        return torch.as_tensor(result.optimal, device=result.x.device)
    return has_status(result, Status.FEASIBLE) | has_status(result, Status.STATIONARY)


def _detached(result: Result) -> dict[str, Any]:
    """The kept result must not hold the graph of a whole step of training."""
    fields = {name: getattr(result, name) for name in ("x", "objective", "multipliers")}
    return map_tree(lambda _, v: v.detach().clone() if isinstance(v, Tensor) else v, fields)


def _in_float32(_: Path, value: Any) -> Any:
    if not isinstance(value, Tensor) or not (value.is_floating_point() or value.is_complex()):
        return value
    return value.to(torch.complex64 if value.is_complex() else torch.float32)
