"""Regression, complementarity and quadratic programs, each stated as a `Problem`."""

from torchsfp.applications.complementarity import linear_complementarity, nonlinear_complementarity
from torchsfp.applications.quadratic import ProgramResult, quadratic_program
from torchsfp.applications.regression import regression, sparse_regression

__all__ = [
    "ProgramResult",
    "linear_complementarity",
    "nonlinear_complementarity",
    "quadratic_program",
    "regression",
    "sparse_regression",
]
