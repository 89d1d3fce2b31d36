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

    On curved sets a convex problem begins with splitting steps, which solve no subproblem.
    Newton steps solve a subproblem. First-order steps only improve on it, and do best with short
    outer iterations and a larger penalty. So three settings come for each kind of step.

    Hestenes (1969), Powell (1969) and Rockafellar (1973); Nocedal and Wright, Numerical
    Optimization (2006), chapter 17.

    Args:
        penalty: The first penalty parameter, for first-order steps. Default: 200.
        newton_penalty: The same for Newton steps. Default: 10.
        inner_steps: The most first-order steps in an outer iteration. Default: 10.
        newton_steps: The most Newton steps in one. Default: 30.
        patience: It gives up after so many outer iterations of first-order steps without progress.
            Default: 100.
        newton_patience: The same for Newton steps. Default: 15.
        max_penalty: It gives up beyond this. Default: 1e+12.
        objective_atol: For a rough answer, end once the objective has been level to within this,
            for the last quarter of the outer iterations. The result is feasible, but not `optimal`.
            Default: 0.
        objective_rtol: The same, as a share of the objective. The larger of the two counts.
            Default: 0.
        min_outer: A rough answer takes no fewer outer iterations. Default: 3.
        max_outer: And no more than these.
        entrywise: Whether `tol` holds for each entry of an image, and not for its distance.
            Default: False.

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0)))
        >>> method = sfp.AugmentedLagrangian()
        >>> sfp.minimize(lambda x: (x - 2).abs().sum(), problem, [0.0, 0.0], method=method).x
        tensor([0.7071, 0.7071], dtype=torch.float64)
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
