"""Judging an iterate without reading the rows that provably hold."""

from torch import Tensor

from torchsfp.derivatives.jacobians import MatrixMap
from torchsfp.linalg.clearance import Clearance
from torchsfp.problem.binding import BoundProblem, Term
from torchsfp.problem.evaluation import Evaluation, lazy
from torchsfp.sets.boxes import Intervals


def clearances(problem: BoundProblem, x: Tensor) -> list[Clearance | None]:
    """For each constraint, what the solve has learnt of the room that its rows leave."""

    def clearance(term: Term) -> Clearance | None:
        source = problem.maps[term.source]
        if isinstance(source, MatrixMap) and isinstance(term.set, Intervals):
            return Clearance.if_worthwhile(source.matrix, *term.set.bounds_like(x), x)
        return None

    return problem.remember(("clearances", x.shape), lambda: list(map(clearance, problem.terms)))


class SkippingEvaluation(Evaluation):
    """The same values, but the residuals do not wait for whole images."""

    @lazy
    def residuals(self) -> list[Tensor]:
        problem, x = self.problem, self.x
        known = clearances(problem, x)
        needs_image = {t.source for t, c in zip(problem.terms, known, strict=True) if c is None}
        if len(needs_image) == len(problem.maps) or "linearized" in vars(self):
            return super().residuals
        images = {k: problem.maps[k].linearize(x)[0] for k in needs_image}
        return [
            images[term.source] - term.project(images[term.source])
            if clearance is None or term.source in images
            else clearance.excess(x)
            for term, clearance in zip(problem.terms, known, strict=True)
        ]
