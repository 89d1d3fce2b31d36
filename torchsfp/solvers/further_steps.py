"""More steps from one Jacobian and its factor, which cost several evaluations of the maps.

Gauss-Newton is slow in two ways. In a curved valley its straight step climbs the wall, and chord
steps bend it back, much as geodesic acceleration does (Transtrum and Sethna, 2012). Where a
residual remains it converges only linearly, and BFGS steps supply the missing curvature, as in
Fletcher and Xu's hybrid (1987). A step that does not lower the proximity is dropped.
"""

from torch import Tensor

from torchsfp.linalg.arrays import Tensors, Values
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.models.spectral import Axes, DampedStep
from torchsfp.solvers.trust import Forecast, forecast

_CHORD_STEPS, _BFGS_STEPS = 3, 8
# A chord step must promise this share of the first step's fall, and bend it by half at most.
_WORTHWHILE, _MOST_BEND = 0.1, 0.5
# Of the proximity: if a step leaves more, the residual is taken to remain.
_REMAINING = 0.8


def further_steps(
    point: Evaluation, first: DampedStep, ahead: Forecast, trial: Evaluation
) -> Evaluation:
    """`trial` is where the `first` step from `point` has led."""
    trial, step = _chord_steps(point, first, ahead, trial)
    before, after = map(first.axes.arrays.of, (point.proximity, trial.proximity))
    remains = (first.damping == 0) & (_REMAINING * before < after) & _is_lower(after, before, ahead)
    return _bfgs_steps(trial, first, step, ahead.decrease, remains & ~ahead.has_arrived)


def _chord_steps(
    point: Evaluation, first: DampedStep, ahead: Forecast, trial: Evaluation
) -> tuple[Evaluation, Values]:
    """The damped model's own steps, for the residuals at the trial. Also returns the whole step."""
    axes, arrays = first.axes, first.axes.arrays
    step = straight = -first.slopes / axes.sizes
    going = ~ahead.is_fine & arrays.xp.isfinite(proximity := arrays.of(trial.proximity))
    for _ in range(_CHORD_STEPS if arrays.some(going) else 0):
        slopes = axes.along(point.adjoint(trial.forces)) + first.damping[..., None] * step
        bent = step - slopes / axes.sizes
        decrease = arrays.dot(slopes, step - bent)
        going = going & (decrease > _WORTHWHILE * arrays.xp.minimum(ahead.decrease, 2 * proximity))
        going = going & (arrays.norm(bent - straight) <= _MOST_BEND * arrays.norm(straight))
        if not arrays.some(going):
            break
        further = _moved(trial, axes.in_unknowns(bent - step), going, arrays)
        trial, going = _kept(
            further, trial, going, arrays.of(further.proximity) < proximity, arrays
        )
        step, proximity = arrays.choose(going[..., None], bent, step), arrays.of(trial.proximity)
    return trial, step


def _bfgs_steps(
    trial: Evaluation, first: DampedStep, step: Values, decrease: Values, going: Values
) -> Evaluation:
    """On true gradients, while their predicted decrease shrinks."""
    axes, arrays, slopes = first.axes, first.axes.arrays, first.slopes
    for _ in range(_BFGS_STEPS if arrays.some(going) else 0):
        earlier, slopes = slopes, axes.along(trial.gradient)
        going = going & (arrays.dot(step, slopes - earlier) > 0)
        step = -_updated_inverse_times(slopes, axes, step, slopes - earlier)
        direction = axes.in_unknowns(step)
        ahead = forecast(trial, direction, arrays)
        going, decrease = going & (ahead.decrease < decrease) & ~ahead.has_arrived, ahead.decrease
        if not arrays.some(going):
            break
        further = _moved(trial, direction, going, arrays)
        is_lower = _is_lower(arrays.of(further.proximity), arrays.of(trial.proximity), ahead)
        trial, going = _kept(further, trial, going, is_lower, arrays)
    return trial


def _updated_inverse_times(v: Values, axes: Axes, step: Values, change: Values) -> Values:
    """The model's inverse, after BFGS's update for one `step` and its `change` of the slopes."""
    dot = axes.arrays.dot
    curvature = dot(step, change)
    along = (dot(step, v) / curvature)[..., None]
    solved = (v - along * change) / axes.sizes
    return solved + step * (along - (dot(change, solved) / curvature)[..., None])


def _is_lower(after: Values, before: Values, ahead: Forecast) -> Values:
    return after <= (before if ahead.slack is None else before + ahead.slack)


def _moved(trial: Evaluation, direction: Tensor, going: Values, arrays: Tensors) -> Evaluation:
    if direction.ndim > 1:
        direction = direction.where(going.unsqueeze(-1), 0.0)
    return trial.at(trial.x + direction)


def _kept(
    further: Evaluation, trial: Evaluation, going: Values, is_lower: Values, arrays: Tensors
) -> tuple[Evaluation, Values]:
    """The point after a step, and the items that go on. The others have not moved."""
    if arrays.every(stands := is_lower | ~going):
        return further, going
    return further.where(arrays.tensor(stands), trial), going & is_lower
