"""What the verdicts of `minimize` mean for its result."""

from torchsfp.methods.progress import Verdict
from torchsfp.result import Status

ENDINGS = {
    Verdict.OPTIMAL: "the optimality conditions hold",
    Verdict.UNBOUNDED: "the objective is unbounded below",
    Verdict.NO_MINIMUM: "there is no finite minimum; the objective keeps falling as x grows",
    Verdict.ROUNDING: "this is the optimum, but rounding error keeps it from so fine a tol",
    Verdict.SETTLED: "the objective has settled",
    Verdict.GAVE_UP: "progress stopped short of the optimality conditions",
}


def status_of(verdict: Verdict, limit: Status, *, needs_optimum: bool, own_tol: bool) -> Status:
    """For an item that has a feasible point, or an optimum that is outside by rounding alone."""
    if verdict is Verdict.ROUNDING:
        return Status.FEASIBLE if needs_optimum and not own_tol else Status.STALLED
    endings = {
        Verdict.NONE: limit,
        Verdict.UNBOUNDED: Status.STATIONARY,
        Verdict.NO_MINIMUM: Status.STALLED,
        Verdict.GAVE_UP: Status.STALLED,
    }
    return endings.get(verdict, Status.FEASIBLE) if needs_optimum else Status.FEASIBLE
