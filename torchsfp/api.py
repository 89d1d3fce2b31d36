"""The public names of `torchsfp`. Everything else in the package may change."""

from torchsfp.callbacks.base import Callback
from torchsfp.callbacks.checkpoint import Checkpoint
from torchsfp.callbacks.tensorboard import TensorBoard
from torchsfp.divergences.base import Divergence
from torchsfp.divergences.beta import BetaDivergence
from torchsfp.divergences.generator import BregmanDivergence
from torchsfp.divergences.mahalanobis import Mahalanobis
from torchsfp.drivers.minimize import minimize
from torchsfp.drivers.solve import solve
from torchsfp.maps.linear import Linear
from torchsfp.maps.softmax import RegionSoftmax
from torchsfp.objectives.total_variation import TotalVariation
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.result import Result, Status
from torchsfp.run.run import Run
from torchsfp.sets.affine import AffineSubspace, Halfspace, Hyperplane
from torchsfp.sets.balls import Ball, L1Ball, Simplex
from torchsfp.sets.base import Set
from torchsfp.sets.boxes import Box, NonNegative, Point
from torchsfp.sets.nonconvex import Complementarity, PercentViolation, Sparsity
from torchsfp.solvers.accelerated import Accelerated
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.cq import CQ
from torchsfp.solvers.gauss_newton import GaussNewton
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.mm import MM
from torchsfp.solvers.perturbations import HeavyBall, SurrogateConstraint
from torchsfp.solvers.product_space import ProductSpace
from torchsfp.solvers.string_averaging import StringAveraging
from torchsfp.solvers.subgradient import SubgradientProjection
from torchsfp.solvers.superiorized import Superiorized
from torchsfp.solvers.targets import Subvector
from torchsfp.solvers.working_set import WorkingSet

__all__ = [
    "CQ",
    "LBFGS",
    "MM",
    "Accelerated",
    "AffineSubspace",
    "Ball",
    "BetaDivergence",
    "Box",
    "BregmanDivergence",
    "Callback",
    "Checkpoint",
    "Complementarity",
    "Constraint",
    "Divergence",
    "GaussNewton",
    "Halfspace",
    "HeavyBall",
    "Hyperplane",
    "L1Ball",
    "Linear",
    "Mahalanobis",
    "NonNegative",
    "PercentViolation",
    "Point",
    "Problem",
    "ProductSpace",
    "RegionSoftmax",
    "Result",
    "Run",
    "Set",
    "Simplex",
    "Solver",
    "Sparsity",
    "State",
    "Status",
    "StringAveraging",
    "SubgradientProjection",
    "Subvector",
    "Superiorized",
    "SurrogateConstraint",
    "TensorBoard",
    "TotalVariation",
    "WorkingSet",
    "minimize",
    "solve",
]
