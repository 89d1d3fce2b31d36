"""Steps towards one constraint, which the projection methods are put together from."""

from collections.abc import Callable

from torch import Tensor

from torchsfp.binding import BoundProblem, Term
from torchsfp.linalg.norms import squared_norm
from torchsfp.linalg.vectors import dot, ratio
from torchsfp.maps.jacobians import FunctionMap, MatrixMap


def linearized_projection(residual: Tensor, pulled: Tensor) -> Tensor:
    """The step that would remove `residual`, given `pulled = Jᵀ residual`, were the map linear."""
    return pulled * -ratio(dot(residual, residual), dot(pulled, pulled)).unsqueeze(-1)


def step_towards(
    problem: BoundProblem, term: Term, x: Tensor, project: Callable[[Tensor], Tensor]
) -> Tensor:
    """A projection; under a matrix a Landweber step; under any other map a subgradient step."""
    source = problem.maps[term.source]
    image, jacobian = source.linearize(x)
    residual = image - project(image)
    pulled = jacobian.adjoint(residual)
    if isinstance(source, FunctionMap):
        return linearized_projection(residual, pulled)
    if isinstance(source, MatrixMap):
        size = problem.remember(("norm", term.source), lambda: squared_norm(source.matrix))
        return pulled * (-1 / size if size else 0.0)
    return -pulled


def squared_row_norms(problem: BoundProblem, source: int) -> Tensor:
    matrix_map = problem.maps[source]
    assert isinstance(matrix_map, MatrixMap)
    return problem.remember(("row norms", source), matrix_map.matrix.squared_row_norms)
