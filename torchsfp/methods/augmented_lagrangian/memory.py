"""What one outer iteration hands to the next."""

from dataclasses import dataclass

from torch import Tensor

from torchsfp.methods.progress import Blocks
from torchsfp.solvers.base import State


@dataclass(kw_only=True)
class Memory:
    """Tensors have the batch as their first axis. All items share the inner solver."""

    is_newton: bool
    seen: Tensor
    """The largest size that each unknown has had."""
    units: Tensor
    limit: Tensor
    """Beyond this the iterates have run away."""
    scales: Blocks = ()
    penalty: Tensor
    """The penalty parameter of each block, in units of its `scales`."""
    violations: Tensor
    """Of each block, at the last update of its multipliers."""
    infeasibility: Tensor
    least_residual: Tensor
    earlier_objective: Tensor
    fruitless: Tensor
    objectives: Tensor
    inner: State | None = None
    outer_iterations: int = 0
    inner_steps: int = 0
    restore_at: int = 0
    """The count of inner steps at which a feasible point is next worth its cost."""
    closing: int = 0
    """The outer iterations since the objective settled."""

    normal: Tensor | None = None
    """The domain's multipliers, once Newton steps have made a constraint of it."""

    @property
    def weights(self) -> Blocks:
        """`σ`."""
        return tuple(s * p for s, p in zip(self.scales, self.penalty.split(1, -1), strict=True))
