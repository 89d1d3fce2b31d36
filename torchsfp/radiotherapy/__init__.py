"""Treatment planning, for research and not for patient care."""

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.delivery.apertures import Aperture
from torchsfp.radiotherapy.dose_functions import EUD, Conformity, LowerTail, UpperTail
from torchsfp.radiotherapy.examples import example_case, example_goals
from torchsfp.radiotherapy.formats import (
    load_case,
    load_dose,
    load_goals,
    load_weights,
    save_case,
    save_weights,
)
from torchsfp.radiotherapy.goals.errors import GoalError
from torchsfp.radiotherapy.goals.goal import Goal, Verdict
from torchsfp.radiotherapy.goals.notation import parse_goals
from torchsfp.radiotherapy.goals.objective import Objective
from torchsfp.radiotherapy.models.fractionation import BED, EQD2
from torchsfp.radiotherapy.models.rbe import LinearQuadratic, McNamara, Wedenberg
from torchsfp.radiotherapy.models.response import NTCP, TCP
from torchsfp.radiotherapy.outcome.judging import evaluate
from torchsfp.radiotherapy.outcome.outcome import Outcome, PlanStatus
from torchsfp.radiotherapy.planning.planner import plan
from torchsfp.radiotherapy.pyradplan.objects import from_pyradplan
from torchsfp.radiotherapy.pyradplan.prepare import prepare_case
from torchsfp.radiotherapy.pyradplan.registration import register_with_pyradplan
from torchsfp.radiotherapy.report.run_folder import save_run

__all__ = [
    "BED",
    "EQD2",
    "EUD",
    "NTCP",
    "TCP",
    "Aperture",
    "Case",
    "Conformity",
    "Goal",
    "GoalError",
    "LinearQuadratic",
    "LowerTail",
    "McNamara",
    "Objective",
    "Outcome",
    "PlanStatus",
    "UpperTail",
    "Verdict",
    "Wedenberg",
    "evaluate",
    "example_case",
    "example_goals",
    "from_pyradplan",
    "load_case",
    "load_dose",
    "load_goals",
    "load_weights",
    "parse_goals",
    "plan",
    "prepare_case",
    "register_with_pyradplan",
    "save_case",
    "save_run",
    "save_weights",
]
