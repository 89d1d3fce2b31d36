"""All the bounds on matrices' rows as one constraint, which takes far fewer operations."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import MatrixMap
from torchsfp.linalg.stacked import Stacked, joined
from torchsfp.problem.binding import BoundProblem, Term
from torchsfp.sets.boxes import Intervals
from torchsfp.sets.nonconvex import PercentViolation
from torchsfp.sets.quotas import Quotas


class Fusion:
    """`rows` has each of those rows once. It is None if the problem has no such bounds."""

    def __init__(self, problem: BoundProblem, x: Tensor) -> None:
        apart = {term.source for term in problem.terms if not _is_on_rows(term)}
        matrices = {
            k: source.matrix
            for k, source in enumerate(problem.maps)
            if isinstance(source, MatrixMap) and k not in apart
        }
        self.others = [k for k in range(len(problem.maps)) if k not in matrices]
        self.rows: Stacked | None = None
        if not matrices:
            return
        # Like neighbours can be joined.
        order = sorted(matrices, key=lambda k: type(matrices[k]).__name__)
        heights = [matrices[k].shape[0] for k in order]
        every_row = torch.arange(sum(heights), device=x.device)
        self.rows = Stacked(joined([matrices[k] for k in order]), every_row, x.new_ones(()))

        places = dict(zip(order, every_row.split(heights), strict=True))
        terms = [term for term in problem.terms if term.source in places]
        picks = [places[term.source] for term in terms]
        self.picks, sizes = torch.cat(picks), list(map(len, picks))
        self.region = Quotas([term.set for term in terms], sizes).cast_like(x)  # type: ignore[misc]
        roots = [x.new_full((size,), t.weight**0.5) for t, size in zip(terms, sizes, strict=True)]
        self.roots = torch.cat(roots)

    def scaled(self, problem: BoundProblem, scales: Tensor | None = None) -> BoundProblem:
        """The same problem with each of `rows`, and its bounds, times a positive scale."""
        if self.rows is None:
            return problem
        scales = self.roots if scales is None else self.roots * scales[self.picks]
        region = self.region.with_tensors(lambda bound, _: bound * scales)
        terms = [
            replace(term, source=1 + self.others.index(term.source))
            for term in problem.terms
            if term.source in self.others
        ]
        matrix = MatrixMap(Stacked(self.rows.parts, self.picks, scales))
        return problem.variant(
            [Term("the rows", None, region, 0, 1.0, None), *terms],
            problem.objective,
            [matrix, *(problem.maps[k] for k in self.others)],
        )


def _is_on_rows(term: Term) -> bool:
    return term.divergence is None and isinstance(term.set, Intervals | PercentViolation)
