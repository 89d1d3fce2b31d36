"""Clinical goals and objectives: their notation, and what they ask of a case."""

# Users' pickles name these here.
from torchsfp.radiotherapy.goals.goal import (
    Goal,
    GoalError,
    Objective,
    Quantity,
    ResolvedGoal,
    ResolvedObjective,
    Verdict,
)

Criterion, Cost = ResolvedGoal, ResolvedObjective

__all__ = [
    "Goal",
    "GoalError",
    "Objective",
    "Quantity",
    "ResolvedGoal",
    "ResolvedObjective",
    "Verdict",
]
