"""The interior-point method: its settings. `iteration.py` has the iteration."""

from dataclasses import dataclass

from torchsfp.basics.inputs import number, whole_number


@dataclass(frozen=True, kw_only=True)
class InteriorPoint:
    """A primal-dual interior-point method, for smooth functions under bounds.

    It solves `min f(x)` with `lower ≤ (x, c(x)) ≤ upper`, by Newton steps on the KKT conditions of
    the barrier problem `f(x) − μ Σ log(slack)`, as `μ` falls to zero. Sparse Jacobians and Hessians
    come from autograd, and their factor is made on the host. The Hessian is shifted until the KKT
    matrix has the right inertia, and a filter accepts each step. Where none is accepted, steps on
    the violation alone restore feasibility. A saddle is left along its negative curvature. A convex
    quadratic program needs none of that, and takes Mehrotra's predictor-corrector steps.

    It serves `Box`, `Point`, `Ball`, `Simplex`, `Halfspace`, `Hyperplane`, `AffineSubspace` and
    `Penalized`, under an objective with no kinks or a `Linear`. Otherwise it raises `ValueError`.

    Wächter and Biegler, Math. Program. 106 (2006), whose constants these are; Mehrotra, SIAM J.
    Optim. 2 (1992).

    Args:
        barrier: The first `μ`. Default: 0.1.
        barrier_factor: `μ` falls to this share of itself, or to `μ ** barrier_power` if that is
            smaller. Default: 0.2.
        barrier_power: Between 1 and 2. Default: 1.5.
        bound_push: How far inside its bounds the start is moved, relative to their size. Default:
            0.01.
        boundary_fraction: A step takes at most this share of a slack, or `1 − μ` if that is more.
            Default: 0.99.
        max_gradient: A function with a larger gradient at the start is scaled down to this.
            Default: 100.
        corrections: The most second-order corrections of a step. Default: 4.
        patience: It gives up after so many iterations without progress, or a fifth as many that
            jam. Default: 40.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0)))
        >>> sfp.minimize(torch.sum, problem, [0.0, 0.0], method=sfp.InteriorPoint()).x
        tensor([-0.7071, -0.7071], dtype=torch.float64)
    """

    barrier: float = 0.1
    barrier_factor: float = 0.2
    barrier_power: float = 1.5
    bound_push: float = 0.01
    boundary_fraction: float = 0.99
    max_gradient: float = 100.0
    corrections: int = 4
    patience: int = 40

    def __post_init__(self) -> None:
        for name in ("barrier", "max_gradient"):
            number(getattr(self, name), f"InteriorPoint: {name}", 0)
        for name in ("barrier_factor", "boundary_fraction"):
            number(getattr(self, name), f"InteriorPoint: {name}", 0, 1)
        number(self.barrier_power, "InteriorPoint: barrier_power", 1, 2)
        number(self.bound_push, "InteriorPoint: bound_push", 0, 0.5)
        whole_number(self.corrections, "InteriorPoint: corrections", least=0)
        whole_number(self.patience, "InteriorPoint: patience", least=1)
