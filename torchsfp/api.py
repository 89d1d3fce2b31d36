"""The public names of `torchsfp`. Everything else in the package may change."""

from torchsfp.callbacks.base import Callback
from torchsfp.callbacks.checkpoint import Checkpoint
from torchsfp.callbacks.tensorboard import TensorBoard
from torchsfp.divergences.base import Divergence
from torchsfp.divergences.beta import BetaDivergence
from torchsfp.divergences.generator import BregmanDivergence
from torchsfp.divergences.mahalanobis import Mahalanobis
from torchsfp.drivers.layer import Layer
from torchsfp.drivers.minimize import minimize
from torchsfp.drivers.solve import solve
from torchsfp.maps.linear import Linear
from torchsfp.maps.softmax import RegionSoftmax
from torchsfp.methods.augmented_lagrangian.method import AugmentedLagrangian
from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.level_set import LevelSet
from torchsfp.objectives.total_variation import TotalVariation
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.result import Result, Status
from torchsfp.run.run import Run
from torchsfp.sets.affine import AffineSubspace, Halfspace, Hyperplane
from torchsfp.sets.balls import Ball, L1Ball, Simplex
from torchsfp.sets.base import Set
from torchsfp.sets.boxes import Box, NonNegative, Point
from torchsfp.sets.cones import SecondOrderCone
from torchsfp.sets.matrices import (
    NuclearBall,
    Orthonormal,
    PositiveSemidefinite,
    Rank,
    SpectralBall,
)
from torchsfp.sets.nonconvex import (
    Complementarity,
    GroupSparsity,
    PercentViolation,
    SemiContinuous,
    Sparsity,
)
from torchsfp.sets.penalized import Penalized
from torchsfp.sets.quotas import Quotas
from torchsfp.sets.spheres import Modulus, Sphere
from torchsfp.solvers.accelerated import Accelerated
from torchsfp.solvers.balanced import Balanced
from torchsfp.solvers.base import Solver, State, Wrapper
from torchsfp.solvers.cq import CQ
from torchsfp.solvers.gauss_newton import GaussNewton
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.mm import MM
from torchsfp.solvers.momentum import Momentum
from torchsfp.solvers.perturbations import HeavyBall, SurrogateConstraint
from torchsfp.solvers.product_space import ProductSpace
from torchsfp.solvers.string_averaging import StringAveraging
from torchsfp.solvers.subgradient import SubgradientProjection
from torchsfp.solvers.superiorized import Superiorized
from torchsfp.solvers.targets import Subvector
from torchsfp.solvers.truncated import TruncatedMM
from torchsfp.solvers.working_set import WorkingSet

__all__ = [
    "CQ",
    "LBFGS",
    "MM",
    "Accelerated",
    "AffineSubspace",
    "AugmentedLagrangian",
    "Balanced",
    "Ball",
    "BetaDivergence",
    "Box",
    "BregmanDivergence",
    "Callback",
    "Checkpoint",
    "Complementarity",
    "Constraint",
    "Divergence",
    "Evaluation",
    "GaussNewton",
    "GroupSparsity",
    "Halfspace",
    "HeavyBall",
    "Hyperplane",
    "InteriorPoint",
    "L1Ball",
    "Layer",
    "LevelSet",
    "Linear",
    "Mahalanobis",
    "Modulus",
    "Momentum",
    "NonNegative",
    "NuclearBall",
    "Orthonormal",
    "Penalized",
    "PercentViolation",
    "Point",
    "PositiveSemidefinite",
    "Problem",
    "ProductSpace",
    "Quotas",
    "Rank",
    "RegionSoftmax",
    "Result",
    "Run",
    "SecondOrderCone",
    "SemiContinuous",
    "Set",
    "Simplex",
    "Solver",
    "Sparsity",
    "SpectralBall",
    "Sphere",
    "State",
    "Status",
    "StringAveraging",
    "SubgradientProjection",
    "Subvector",
    "Superiorized",
    "SurrogateConstraint",
    "TensorBoard",
    "TotalVariation",
    "TruncatedMM",
    "WorkingSet",
    "Wrapper",
    "minimize",
    "solve",
]
