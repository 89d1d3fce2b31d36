"""Alternating projections in the product space (Aragón-Artacho et al., Algorithm 4)."""

import torch
from torch import Tensor

from torchsfp.basics.inputs import one_of
from torchsfp.derivatives.jacobians import IdentityMap, MatrixMap
from torchsfp.problem.binding import BoundProblem, Term
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Point
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.models.base import Model
from torchsfp.solvers.models.choice import MODELS, choose
from torchsfp.solvers.models.iterative import Iterative
from torchsfp.solvers.operators import step_towards


class ProductSpace(Solver):
    """Projects `x` and each `y = A x` on to their sets, and then the pair on to `{(x, A x)}`.

    That last projection solves with `I + Σ AᵀA`; `linear_solver` is as for `MM`. Sets under one
    map are applied in turn. A constraint under a nonlinear map moves `x` by a subgradient step.
    Constraint weights play no part.

    Args:
        linear_solver: As for `MM`. Default: "auto".

    Examples:
        >>> import torch, torchsfp as sfp
        >>> rows = torch.tensor([[1.0, 1.0], [1.0, -1.0]]).to_sparse()
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Box(1.0, 2.0), rows))
        >>> sfp.solve(problem, [0.0, 0.0], sfp.ProductSpace()).status
        <Status.FEASIBLE: 'feasible'>
    """

    patience = 20

    def __init__(self, linear_solver: str = "auto") -> None:
        self.linear_solver = one_of(linear_solver, "ProductSpace: linear_solver", ["auto", *MODELS])

    def init(self, point: Evaluation) -> State:
        point.problem.require_euclidean(self)
        # The method's own x may leave the domain; the iterate is its projection.
        return State(point, {"outside": torch.zeros_like(point.x)})

    def step(self, state: State, shifts: dict[int, Tensor] | None = None) -> State:
        """`shifts` moves the `y` of some maps away from `A x` first, as Algorithm 5 does."""
        point, problem = state.point, state.point.problem
        if problem.domain is not None:
            point = Evaluation(problem, point.x + state.memory["outside"])
        images = {
            k: point.linearized[k][0]
            for k, m in enumerate(problem.maps)
            if isinstance(m, MatrixMap)
        }
        x, ys = point.x, {k: y + (shifts or {}).get(k, 0.0) for k, y in images.items()}
        for term in problem.terms:
            if term.source in ys:
                ys[term.source] = term.project(ys[term.source])
            else:
                x = x + step_towards(problem, term, x, term.project)
        x = problem.into_domain(x)
        if ys:
            graph = problem.remember("graph", lambda: _graph_problem(problem, list(ys), x))
            known = [graph.maps[0].linearize(point.x), *(point.linearized[k] for k in ys)]
            forces = [point.x - x, *(images[k] - y for k, y in ys.items())]
            here = Evaluation(graph, point.x).assuming(linearized=known, forces=forces)
            x = point.x - problem.remember(self, lambda: self._model(here)).solve(here, None, None)
        moved = point.at(x)
        return State(moved, state.memory if problem.domain is None else {"outside": x - moved.x})

    def _model(self, point: Evaluation) -> Model:
        model = MODELS[choose(point) if self.linear_solver == "auto" else self.linear_solver](point)
        if isinstance(model, Iterative):
            model.rtol = torch.finfo(point.x.dtype).eps ** 0.5
        return model


def _graph_problem(problem: BoundProblem, sources: list[int], x: Tensor) -> BoundProblem:
    """The nearest `(x, A x)` to a given pair solves a least-squares problem with these maps."""
    maps = [IdentityMap(x), *(problem.maps[k] for k in sources)]
    terms = [Term("the graph", None, Point(0.0), k, 1.0, None) for k in range(len(maps))]
    return BoundProblem(terms, maps, None)
