"""Steps towards one constraint, which the projection methods are put together from."""

from collections.abc import Callable

from torch import Tensor

from torchsfp.derivatives.jacobians import FunctionMap, MatrixMap
from torchsfp.linalg.norms import squared_norm
from torchsfp.linalg.vectors import dot, ratio
from torchsfp.problem.binding import BoundProblem, Term


def subgradient_step(
    residual: Tensor, adjoint: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """`−g ∇g / ‖∇g‖²` for the distance `g = ‖residual‖`, and whether `∇g = 0` although `g > 0`."""
    # The square of Jᵀ residual would underflow for a residual that float32 still holds well.
    size = residual.abs().amax(-1, keepdim=True)
    direction = ratio(residual, size)
    slope = adjoint(direction)
    steepness = dot(slope, slope)
    step = slope * -ratio(dot(residual, direction), steepness).unsqueeze(-1)
    return step, (size.squeeze(-1) > 0) & (steepness == 0)


def step_towards(
    problem: BoundProblem,
    term: Term,
    x: Tensor,
    project: Callable[[Tensor], Tensor],
    *,
    extrapolated: bool = False,
) -> Tensor:
    """A projection; under a matrix a Landweber step; under any other map a subgradient step.

    An `extrapolated` Landweber step is the subgradient step, which needs no norm of the matrix.
    """
    source = problem.maps[term.source]
    image, jacobian = source.linearize(x)
    residual = image - project(image)
    if isinstance(source, FunctionMap) or (extrapolated and isinstance(source, MatrixMap)):
        return subgradient_step(residual, jacobian.adjoint)[0]
    transposed = jacobian.adjoint(residual)
    if isinstance(source, MatrixMap):
        size = problem.remember(("norm", term.source), lambda: squared_norm(source.matrix))
        return transposed * (-1 / size if size else 0.0)
    return -transposed


def squared_row_norms(problem: BoundProblem, source: int) -> Tensor:
    matrix_map = problem.maps[source]
    assert isinstance(matrix_map, MatrixMap)
    return problem.remember(("row norms", source), matrix_map.matrix.squared_row_norms)
