"""torchsfp as one of pyRadPlan's planning problems. Importing this module imports pyRadPlan."""

import inspect
import os
import warnings
from typing import Any

import numpy as np
from pyRadPlan.optimization.problems import PlanningProblem

from torchsfp.radiotherapy.formats import load_goals
from torchsfp.radiotherapy.planning.planner import plan
from torchsfp.radiotherapy.pyradplan.objects import from_pyradplan

_ARGUMENTS = list(inspect.signature(plan).parameters)[1:]


class ClinicalGoals(PlanningProblem):
    name = "Clinical goals, by torchsfp"
    short_name = "torchsfp"

    # pyRadPlan sets these before it calls `_solve`.
    _ct: Any
    _cst: Any
    _stf: Any
    _dij: Any

    def assign_properties_from_pln(
        self, pln: Any, warn_when_property_changed: bool = False
    ) -> None:
        """The stock method takes any key, so that a misspelt one would be ignored."""
        self.arguments = {key: value for key, value in pln.prop_opt.items() if key != "problem"}
        if unknown := [key for key in self.arguments if key not in _ARGUMENTS]:
            raise ValueError(
                f"torchsfp does not take {unknown[0]!r} in pln.prop_opt; "
                f"it takes {', '.join(_ARGUMENTS)}"
            )

    def _initialize(self) -> None:
        """The stock method needs pyRadPlan's objectives, and trims structures that overlap."""

    def _solve(self) -> tuple[np.ndarray, dict[str, Any]]:
        arguments = dict(getattr(self, "arguments", {}))
        if arguments.get("goals") is None:
            raise ValueError("torchsfp needs pln.prop_opt['goals']; it reads no objectives in cst")
        if isinstance(arguments["goals"], os.PathLike):
            arguments["goals"] = load_goals(arguments["goals"])
        outcome = plan(from_pyradplan(self._ct, self._cst, self._stf, self._dij), **arguments)
        if not outcome.met:  # the caller gets only the weights, unless it asks for more
            warnings.warn(f"torchsfp: {outcome.message}", stacklevel=4)
        return outcome.weights, {"outcome": outcome}
