"""Lowering a total variation by superiorization, while bounds hold."""

from collections.abc import Sequence

from torchsfp.linalg.vectors import norm
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.meeting import MARGINS, meet
from torchsfp.radiotherapy.planning.roughness import Roughness
from torchsfp.radiotherapy.planning.stages import Stages
from torchsfp.run.run import Run
from torchsfp.solvers.superiorized import Superiorized

_MOST_SMOOTHING = 150  # iterations; under tight goals the total variation never settles
_WORTH_MENDING = 0.98
# Where neighbours have become equal, no step along a subgradient lowers the variation itself.
_ROUNDING = 0.05


def smooth(stages: Stages, held: Sequence[DoseBound], roughness: Roughness) -> None:
    """Superiorization, with steps that are a share of the weights' own size."""
    size, latest = float(norm(stages.x)), [stages.x]
    gap = _ROUNDING * float(roughness(stages.x))
    if not (size and gap):
        return

    def follow(run: Run) -> None:
        latest[0] = stages.as_weights(run.x)

    solver = Superiorized(
        stages.method.solver_for(held),
        lambda x: roughness.rounded(x, gap),
        kernel=0.95,
        scale=0.05 * size,
        perturbations=10,
        restart_every=10,
        objective_rtol=1e-3,
    )
    margin = min(MARGINS[0] * stages.scale, *(bound.room / 2 for bound in held))
    # Being within a bound's margin means meeting its goal.
    tol = 0.99 * min(bound.own_margin(margin) for bound in held)
    x = stages.run(held, margin, solver, [follow], tol=tol, max_iter=_MOST_SMOOTHING).x
    x = stages.as_weights(x)
    if not any(stages.shortfalls(held, x)) and roughness(x) < roughness(stages.x):
        stages.x = x
    stages.stop_if_cut_short()
    if roughness(latest[0]) < _WORTH_MENDING * roughness(stages.x):
        # Under tight goals the smooth iterates stay just outside, and plain steps bring them in.
        # Aiming at a wide margin would carry them far, and make them rough again.
        safe, stages.x, met = stages.x, latest[0], False
        try:
            met = meet(stages, held, MARGINS[2:])
        finally:
            stages.x = min(safe, stages.x, key=lambda x: float(roughness(x))) if met else safe
