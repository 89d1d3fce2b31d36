"""Treatment planning, for research and not for patient care."""

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.dose_functions import EUD, Conformity, LowerTail, UpperTail
from torchsfp.radiotherapy.examples import example_case, example_goals
from torchsfp.radiotherapy.formats import (
    load_case,
    load_goals,
    load_weights,
    save_case,
    save_weights,
)
from torchsfp.radiotherapy.goals.errors import GoalError
from torchsfp.radiotherapy.goals.goal import Goal, Verdict
from torchsfp.radiotherapy.goals.notation import parse_goals
from torchsfp.radiotherapy.goals.objective import Objective
from torchsfp.radiotherapy.outcome.judging import evaluate
from torchsfp.radiotherapy.outcome.outcome import Outcome, PlanStatus
from torchsfp.radiotherapy.planning.planner import plan
from torchsfp.radiotherapy.report.run_folder import save_run

__all__ = [
    "EUD",
    "Case",
    "Conformity",
    "Goal",
    "GoalError",
    "LowerTail",
    "Objective",
    "Outcome",
    "PlanStatus",
    "UpperTail",
    "Verdict",
    "evaluate",
    "example_case",
    "example_goals",
    "load_case",
    "load_goals",
    "load_weights",
    "parse_goals",
    "plan",
    "save_case",
    "save_run",
    "save_weights",
]
