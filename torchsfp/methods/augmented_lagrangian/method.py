"""The augmented Lagrangian method: its settings. `outer.py` has the iteration."""

import math
from dataclasses import dataclass

from torchsfp.basics.inputs import number, whole_number


@dataclass(frozen=True, kw_only=True)
class AugmentedLagrangian:
    """The method of multipliers, for any sets that have `project`, and objectives with kinks.

    Each outer iteration takes a few inner steps on `f(x) + Σ σ/2 · dist²(h(x) + y/σ, Q)`, and then
    updates the multipliers by `y ← σ (z − P(z))`, with `z = h(x) + y/σ`. `σ` is a penalty parameter
    times a scale that follows the units, and it grows where a constraint lags. Nonsmooth terms of
    `f` are rounded off about multipliers of their own. It serves every problem.

    Newton steps solve a subproblem. First-order steps only improve on it, and do best with short
    outer iterations and a larger penalty. So three settings come for each kind of step.

    penalty, newton_penalty: the first penalty parameter.
    inner_steps, newton_steps: the most steps in an outer iteration.
    patience, newton_patience: it gives up after so many outer iterations without progress.
    max_penalty: it gives up beyond this.

    The rest are for a rough answer, sooner. It is feasible, but not `optimal`.

    objective_atol, objective_rtol: end once the objective has been level, to within the larger of
        these, for the last quarter of the outer iterations.
    min_outer, max_outer: do that after no fewer and no more outer iterations than these.
    entrywise: whether `tol` holds for each entry of an image, and not for its distance.

    Hestenes (1969), Powell (1969) and Rockafellar (1973); Nocedal and Wright, Numerical
    Optimization (2006), chapter 17.
    """

    penalty: float = 200.0
    newton_penalty: float = 10.0
    inner_steps: int = 10
    newton_steps: int = 30
    patience: int = 100
    newton_patience: int = 15
    max_penalty: float = 1e12
    objective_atol: float = 0.0
    objective_rtol: float = 0.0
    min_outer: int = 3
    max_outer: int | None = None
    entrywise: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            what = f"AugmentedLagrangian: {name}"
            if name.endswith(("penalty", "tol")):
                number(value, what, 0, math.inf, closed=name.endswith("tol"))
            elif name != "entrywise" and (name, value) != ("max_outer", None):
                whole_number(value, what, least=1)

    @property
    def is_rough(self) -> bool:
        return bool(self.objective_atol or self.objective_rtol or self.max_outer)
