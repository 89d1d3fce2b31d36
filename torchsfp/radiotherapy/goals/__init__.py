"""Clinical goals and objectives: their notation, and what they ask of a case."""

# Users' pickles name these here.
from torchsfp.radiotherapy.goals.errors import GoalError
from torchsfp.radiotherapy.goals.goal import Goal, ResolvedGoal, Verdict
from torchsfp.radiotherapy.goals.metrics import Quantity
from torchsfp.radiotherapy.goals.objective import Objective, ResolvedObjective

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
