"""A step of each group of items. Finished items drop out."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchsfp.linalg.by_item import PerItem, placed, taken
from torchsfp.methods.interior_point.filter_path import UnusableStart
from torchsfp.methods.interior_point.groups import Group
from torchsfp.methods.interior_point.judge import Outcome, on_host
from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.interior_point.search import Advance, Search
from torchsfp.methods.interior_point.survey import Survey, kinds, surveyed
from torchsfp.methods.progress import Progress, Task, Unsuitable, Verdict
from torchsfp.problem.evaluation import Evaluation

# An item that gives up within this scaled KKT error may owe that to its group's cheaper factor.
_WORTH_A_LONE_TRY = 1e-3
_LOGGED = {"barrier": "barrier", "step_size": "step_size", "kkt_residual": "error"}


class InteriorIteration:
    """It writes its outcome into `progress`."""

    def __init__(self, method: InteriorPoint, task: Task, progress: Progress) -> None:
        self.method, self.task, self.progress = method, task, progress
        self._searches: dict[object, Search] = task.start.problem.remember("searches", dict)
        self._following: list[Group] = []

    def run(self, point: Evaluation) -> Evaluation:
        """Returns the point to show."""
        progress = self.progress
        numbers = on_host(progress.kkt_residual.double()), on_host(progress.verdict)
        self._outcome = Outcome(point, progress.multipliers, *numbers)
        self._logs = tuple(0.0 * numbers[1] for _ in _LOGGED)
        stored = progress.memory.get("groups")
        for group in map(Group, kinds(self.task)) if stored is None else map(Group.revived, stored):
            try:
                self._advance(group)
            except Unsuitable as error:
                if point.x.ndim == 1 or not isinstance(error, UnusableStart):
                    raise
                self._without_unusable(group, error.items)
        shown, progress.multipliers, residual, verdict = self._outcome
        progress.x, progress.memory = shown.x, {"groups": [g.stored() for g in self._following]}
        progress.verdict = progress.verdict.new_tensor(verdict)
        progress.kkt_residual = progress.kkt_residual.new_tensor(residual)
        as_log = progress.kkt_residual.new_tensor if point.x.ndim == 2 else float
        progress.logs = {name: as_log(log) for name, log in zip(_LOGGED, self._logs, strict=True)}
        return shown

    def _advance(self, group: Group) -> None:
        task, survey = surveyed(self.task, group.surveyed)
        if group.is_quadratic is None:
            group = replace(group, is_quadratic=survey.is_quadratic and not task.is_warm)
        search = self._searches.pop(group.key, None)
        search = search or Search(self.method, task, survey, bool(group.is_quadratic), group.index)
        y = self.progress.multipliers
        if task.is_warm and group.memory is None and group.places is not None:
            y = tuple(block[group.places] for block in y)
        advance = search.advance(group.memory, y)
        group, outcome = replace(group, memory=advance.memory), advance.outcome
        if (going := outcome.verdict == Verdict.NONE).any():
            self._following.append(rest := group.of_some(going))
            self._searches[rest.key] = (
                search if going.all() else search.for_items(np.flatnonzero(going))
            )
        if not going.all():
            self._keep_active_sets(group, search, advance)
            again = self._after_the_end(group, survey, advance)
            outcome = outcome._replace(verdict=outcome.verdict * ~again)
        logs = tuple(getattr(advance.memory.state, name) for name in _LOGGED.values())
        if (places := group.places) is None:
            self._outcome, self._logs = outcome, logs
        else:
            self._outcome, self._logs = (
                self._outcome.placed(places, outcome),
                placed(self._logs, places, logs),
            )

    def _keep_active_sets(self, group: Group, search: Search, advance: Advance) -> None:
        is_optimal = advance.outcome.verdict == Verdict.OPTIMAL
        if not self.task.start.problem.is_differentiable or not is_optimal.any():
            return
        with np.errstate(all="ignore"):
            binding = search.path.binding(advance.end, is_optimal)
        binding = binding if is_optimal.all() else taken(binding, np.flatnonzero(is_optimal))
        solved = group.of_some(is_optimal)
        self.progress.active_sets += ((solved.surveyed, solved.index, binding),)

    def _after_the_end(self, group: Group, survey: Survey, advance: Advance) -> PerItem:
        """Returns the items that begin again."""
        again = advance.outcome.verdict == Verdict.GAVE_UP
        if group.is_quadratic:
            # It may only have looked quadratic, or have no optimum, which a line search shows.
            if (again := again & (not survey.is_stated)).any():
                self._following.append(
                    replace(group.of_some(again), is_quadratic=False, memory=None)
                )
            return again
        again = again & (advance.memory.state.error < _WORTH_A_LONE_TRY) & (np.ndim(again) > 0)
        if again.any():
            self._following += [Group(int(place)) for place in group.places_of(again)]
        return again

    def _without_unusable(self, group: Group, unusable: PerItem) -> None:
        places: Any = group.places_of(unusable) if np.ndim(unusable) else group.places
        verdict = placed(self._outcome.verdict, places, np.array(Verdict.GAVE_UP))
        self._outcome = self._outcome._replace(verdict=verdict)
        if not unusable.all():
            self._following.append(Group(group.places_of(~unusable)))
