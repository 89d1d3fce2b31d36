"""The one policy: which method and which inner solver serve a problem, and when they change.

    solve      row sweeps → LBFGS ⇄ GaussNewton → InteriorPoint; on kinks, the same rounded off
    minimize   InteriorPoint → AugmentedLagrangian, whose inner steps are
               Splitting → LBFGS → GaussNewton

Each rule announces its choice with the reason, which reaches `result.method` and TensorBoard. The
rules count work by `linalg/costs.py`, and never time, so every run is the same. `default.py` and
`minimizing.py` carry them out.
"""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import MatrixMap
from torchsfp.linalg.sparse import Sparse
from torchsfp.linalg.threads import on_host
from torchsfp.methods.augmented_lagrangian.method import AugmentedLagrangian
from torchsfp.methods.interior_point.survey import Survey, survey, survey_of_constraints
from torchsfp.methods.kinked import is_on_kink, kinks_of_maps
from torchsfp.methods.progress import Task, Unsuitable
from torchsfp.methods.structure import has_curved_set
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Intervals
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.descent import has_curved_domain
from torchsfp.solvers.gauss_newton import GaussNewton
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.models.choice import binding_choice, is_small
from torchsfp.solvers.polyhedral import has_only_equations, is_polyhedral

# ---- solve ----

# Sweeps cost at least as much as an LBFGS step, so they must do as well as a good one.
_WORTHWHILE_FALL = 4
# LBFGS keeps its turn while so many iterations lower the proximity by so much.
WINDOW, _BRISK_FALL = 5, 5
# Newton steps give way once so many have not halved the proximity, unless they are cheap.
_NEWTON_WINDOW, _CHEAP = 20, 30
_NEWTON_FALL = 1e4  # over that window, once they have found the active set
_FEW_UNKNOWNS = 50
_CRAWL = 0.98  # of the proximity, after a window


def first_solver(point: Evaluation) -> str:
    """Sweeps are quickest on roomy, well-conditioned systems, and never find a compromise."""
    if _is_small_fit(point):
        return _chosen(point, "GaussNewton", "a fit with few unknowns")
    if _suits_sweeps(point):
        return _chosen(point, "StringAveraging", "sparse rows under bounds suit sweeps")
    return _chosen(point, "LBFGS", "its steps are cheap, and may be enough")


def after_sweep(before: Evaluation, after: Evaluation, sweeping: Tensor) -> tuple[Tensor, bool]:
    """The items whose sweeps end, and whether they go on to Newton steps."""
    ended = sweeping & ~(_WORTHWHILE_FALL * after.proximity < before.proximity)
    if not ended.any():
        return ended, False
    # What defeats the sweeps is seldom easy for LBFGS, so cheap Newton steps come at once.
    to_newton = _is_cheap_to_ask(before) and binding_choice(before).work <= 2 * WINDOW
    _chosen(before, "GaussNewton" if to_newton else "LBFGS", "the sweeps have slowed")
    return ended, to_newton


def review_lbfgs(
    point: Evaluation, items: Tensor, has_jammed: Tensor, spent: Tensor, mark: Tensor
) -> Tensor:
    """Which of `items` turn to Newton steps. `mark` is the proximity of a window ago."""
    if not items.any():
        return items
    now = point.proximity
    ended = items & (now >= mark * (1 - torch.finfo(now.dtype).eps ** 0.5))
    slow = items & ~has_jammed & (_BRISK_FALL * now > mark)
    if not _is_cheap_to_ask(point):  # at a fair pace, the end may come sooner than the answer
        slow &= (2 * now > mark) | (spent >= 4 * _STEPS_TO_ASK)
    if (chosen := ended | _newton_pays(point, spent * slow)).any():
        _chosen(point, "GaussNewton", "LBFGS has ended" if ended.any() else _SLOW)
    return chosen


def newton_is_due(items: Tensor, spent: Tensor) -> Tensor:
    """Which of `items` have taken another window of Newton steps."""
    return items & (spent % _NEWTON_WINDOW < WINDOW) & (spent >= _NEWTON_WINDOW)


def review_newton(point: Evaluation, due: Tensor, mark: Tensor) -> Tensor:
    """Which of those go back to LBFGS."""
    back = due & (2 * point.proximity > mark)
    if back.any() and binding_choice(point).work > _CHEAP:
        _chosen(point, "LBFGS", "Newton steps are costly, and do no better")
        return back
    return torch.zeros_like(back)


def for_interior_point(point: Evaluation, due: Tensor, mark: Tensor) -> dict[int, Survey]:
    """By position, the items that go along the central path, since Newton steps keep changing the
    active set. `GaussNewton` sees to that itself where the maps are linear."""
    problem = point.problem
    if problem.is_linear or problem.divergences or has_only_equations(problem, point.x):
        return {}
    lagging = (due & (_NEWTON_FALL * point.proximity > mark)).reshape(-1).nonzero()[:, 0].tolist()
    if not 0 < len(lagging) <= _MOST_SMALL_ITEMS:
        return {}
    items = point.items() if point.x.ndim == 2 else [point]
    try:
        surveys = {k: survey_of_constraints(items[k]) for k in lagging}
    except Unsuitable:
        return {}
    if _against_its_cost(surveys[lagging[0]]) is not None:
        return {}
    _chosen(point, "InteriorPoint", "Newton steps are slow to find the active set")
    _chosen(point, "GaussNewton", "the central path has ended")
    return surveys


def after_jam(point: Evaluation, jammed: Tensor) -> Tensor:
    """Newton steps jam on a kink. LBFGS often passes it, from where they began."""
    if jammed.any():
        _chosen(point, "LBFGS", "Newton steps have jammed, as they do on a kink")
    return jammed


def meets_kinks(point: Evaluation, before: Tensor, mark: Tensor) -> bool:
    """Whether steps have stalled on kinks that can be rounded. `mark` is an earlier proximity."""
    slow = point.proximity > _CRAWL * mark
    if point.problem.is_linear or point.problem.divergences or not slow.any():
        return False
    if not (kinks := kinks_of_maps(point)).maps:
        return False
    return bool((slow & (is_on_kink(kinks, point, before) | point.gradient.isnan().any(-1))).any())


def solver_among_kinks(point: Evaluation) -> Solver:
    is_newton = is_small(point, has_second_order=True) and not has_curved_domain(point)
    solver = GaussNewton() if is_newton else LBFGS()
    _chosen(point, solver.name_in_result, "the kinks of the maps are rounded off")
    return solver


def _is_small_fit(point: Evaluation) -> bool:
    """Linear equations that leave `x` open keep the shortest change, which LBFGS finds."""
    problem, unknowns = point.problem, point.x.shape[-1]
    if unknowns > _FEW_UNKNOWNS or has_curved_domain(point) or not is_small(point):
        return False
    if not problem.is_linear:
        return True
    is_tall = sum(image.shape[-1] for image in point.images) >= unknowns
    return is_tall and is_polyhedral(problem) and has_only_equations(problem, point.x)


def _suits_sweeps(point: Evaluation) -> bool:
    problem = point.problem
    are_sparse = all(isinstance(m, MatrixMap) and type(m.matrix) is Sparse for m in problem.maps)
    are_slabs = all(isinstance(term.set, Intervals) for term in problem.terms)
    return are_sparse and are_slabs and not problem.divergences and on_host(point.x)


# ---- from LBFGS to Newton steps, in solve and in a subproblem of minimize ----

# Finding a pattern and the size of its factor costs about so many steps, and no more than a few if
# the maps are matrices with few entries.
_STEPS_TO_ASK, _FEW_ENTRIES = 50, 100_000
_LONGEST_WAIT = 300
_NEWTON_STEPS_PER_SUBPROBLEM = 10
_SLOW = "LBFGS is slow, and has cost as much as Newton steps would"


def _newton_pays(point: Evaluation, spent: Tensor) -> Tensor:
    """Whether `spent` first-order steps have cost what the Newton steps in their place would."""
    is_subproblem = point.problem.objective is not None
    # The pattern of a Hessian, or the Hessian itself, takes passes that grow with the unknowns.
    wait = 30 + point.x.shape[-1] / 10 if is_subproblem else _STEPS_TO_ASK
    due = spent >= (2 * WINDOW if not is_subproblem and _is_cheap_to_ask(point) else wait)
    if not due.any():
        return due
    if not is_subproblem:  # a review takes back what does not pay
        return due & (spent >= min(binding_choice(point).work, _LONGEST_WAIT))
    work = point.problem.remember(
        "Newton work", lambda: binding_choice(point, point.second_order).work, lasting=True
    )
    return due & (spent >= _NEWTON_STEPS_PER_SUBPROBLEM * work) & (work <= _LONGEST_WAIT)


def _is_cheap_to_ask(point: Evaluation) -> bool:
    problem = point.problem
    is_light = problem.is_linear and problem.matrix_entries <= _FEW_ENTRIES
    is_light = is_light and not problem.is_sharded
    return is_light or (is_small(point) and point.x.shape[-1] <= _FEW_UNKNOWNS)


def begins_with_newton(task: Task, point: Evaluation, has_factored: bool) -> bool:
    """For `AugmentedLagrangian`. `has_factored` says that `InteriorPoint` has come close."""
    if task.solver is not None:
        _chosen(point, task.solver.name_in_result, "it was asked for")
        return isinstance(task.solver, GaussNewton)
    is_cheap = has_factored or is_small(point, has_second_order=True)
    if is_newton := is_cheap and not has_curved_domain(point):
        _chosen(point, "GaussNewton", "a factor of the subproblem is cheap")
    else:
        _chosen(point, "LBFGS", "its steps are cheap, and may be enough")
    return is_newton


def turns_to_newton(subproblem: Evaluation, steps: int) -> bool:
    spent = torch.tensor(steps, device="cpu")
    if turns := not has_curved_domain(subproblem) and bool(_newton_pays(subproblem, spent)):
        _chosen(subproblem, "GaussNewton", _SLOW)
    return turns


# ---- minimize ----

# Of one factor: about a second. Equations are worth more, since first-order steps crawl along them,
# and so is a program whose Hessian was stated.
_AFFORDABLE_WORK, _WORTH_MORE = 1e9, 10
# Of a Hessian that changes with every step, in backward passes.
_AFFORDABLE_PASSES = 512
# Of a batch, for an interior-point method in `solve` or under `method="multipliers"`.
_MOST_SMALL_ITEMS = 8
# Beside kinks, `InteriorPoint` must halve its residual in so many iterations.
_KINK_WINDOW = 10
Watch = tuple[int, Tensor, Tensor]  # its iterations, its least residual, and that a window ago
# From this KKT residual, `AugmentedLagrangian` goes on where `InteriorPoint` ended.
NEAR_OPTIMAL = 1e-2

_OF_LEVELS = {"decrement", "relative", "adaptive", "max_levels"}


def reason_for_levels(given: Collection[str], solver: Solver | None) -> str | None:
    """Why a call of `minimize` with these arguments needs `LevelSet`, if it does."""
    reasons = [f"{name} is given" for name in sorted(_OF_LEVELS.intersection(given))]
    if solver is not None and not solver.lowers_objectives:
        reasons.append(f"{type(solver).__name__} cannot lower an objective")
    return reasons[0] if reasons else None


def solver_for_levels(is_linear: bool) -> Solver | None:
    """None is the default one, whose Newton steps would jam on the kinks of an objective."""
    return None if is_linear else LBFGS()


def first_method(task: Task, only_quadratic: bool, whole: Nonsmooth) -> str:
    """`InteriorPoint` wherever it serves and is affordable. `whole` has all the kinks."""
    try:
        reason = _likely_kink(whole, task.start) or _against_interior_point(task, only_quadratic)
    except Unsuitable as error:
        reason = str(error)
    if reason is None:
        return _chosen(task.start, "InteriorPoint", "all is smooth, and a factor is affordable")
    return _chosen(task.start, "AugmentedLagrangian", reason)


def _likely_kink(whole: Nonsmooth, point: Evaluation) -> str | None:
    """An optimum mostly lies on a kink that has edges, but seldom on a Euclidean norm's one point.
    A bound on a lone absolute value keeps it away from its kink."""
    if not all(kink.is_round for kink in whole.kinks.found.values()):
        return "the objective is nonsmooth"
    for term, image in zip(point.problem.terms, point.images, strict=True):
        found = whole.maps[term.source].kinks.found.values() if term.source in whole.maps else ()
        edged = [kink for kink in found if not kink.is_round]
        if sum(kink.size for kink in edged) > image.shape[-1]:
            return f"{term.label}: the map is nonsmooth"
    return None


def leaves_interior_point(
    whole: Nonsmooth, before: Tensor, point: Evaluation, residual: Tensor, watch: Watch | None
) -> tuple[Tensor, Watch]:
    """The items whose KKT residual has stopped falling at a kink, where its steps jam."""
    count, least, mark = watch or (0, residual, residual + math.inf)
    count, least = count + 1, least.fmin(residual)
    jammed = (2 * least > mark) & (count % _KINK_WINDOW == 0)
    if jammed.any():
        jammed = jammed & is_on_kink(whole, point, before)
    return jammed, (count, least, mark if count % _KINK_WINDOW else least)


def begins_with_splitting(task: Task, method: AugmentedLagrangian) -> bool:
    """On curved sets projections are the main cost, and splitting needs the fewest."""
    return task.solver is None and not method.is_rough and has_curved_set(task.start)


def after_splitting(fall: Tensor) -> Tensor:
    """The items that subproblems would serve better. `fall` is that of an iteration's residual."""
    return ~(fall > _BRISK_FALL)


def is_empty(state: State) -> Tensor | bool:
    """The items whose search for a first point has ended at a compromise, after the central path.
    Penalties would most likely lead there again, which only a small problem can afford to see."""
    if state.settled is None or is_small(state.point):
        return False
    return state.settled & state.memory.get("was_interior", False)


def after_interior_point(point: Evaluation, gave_up: Tensor) -> bool:
    """Whether `AugmentedLagrangian` takes over. It needs less smoothness, and no interior."""
    if takes_over := bool(gave_up.any()):
        _chosen(point, "AugmentedLagrangian", "InteriorPoint ended short of an optimum")
    return takes_over


def _against_interior_point(task: Task, only_quadratic: bool) -> str | None:
    point = task.start
    if task.solver is not None:
        return "a solver is given"
    is_crowd = point.x.ndim == 2 and len(point.x) > _MOST_SMALL_ITEMS and is_small(point)
    if only_quadratic and (is_crowd or not point.problem.is_linear):
        return "it was asked for"
    found = survey(task)
    if only_quadratic and not found.is_quadratic:
        return "it was asked for"
    return _against_its_cost(found)


def _against_its_cost(found: Survey) -> str | None:
    if found.program.leaves_domain:
        return "a projection keeps every iterate in a curved domain"
    if not found.is_quadratic and found.passes() > _AFFORDABLE_PASSES:
        return "the Hessian is large and dense"
    is_worth_more = found.is_stated or (found.program.has_equations and not found.is_quadratic)
    if found.factor_work() > _AFFORDABLE_WORK * (_WORTH_MORE if is_worth_more else 1):
        return "a factor of the KKT matrix would cost too much"
    return None


def _chosen(point: Evaluation, method: str, reason: str) -> str:
    point.problem.announce(method, reason)
    return method
