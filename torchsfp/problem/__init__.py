"""The user's statement, the solvers' view of it, and its values at one point."""

# Users' pickles name these here.
from torchsfp.problem.statement import Constraint, Problem

__all__ = ["Constraint", "Problem"]
