"""The problem of one outer iteration: `f(x) + Σ σ/2 · dist²(h(x) + y/σ, Q)`."""

from dataclasses import replace

from torchsfp.methods.progress import Blocks
from torchsfp.objectives.envelope import Envelope, Nonsmooth
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.penalized import Penalized
from torchsfp.sets.shifted import moved_back


def subproblem(
    point: Evaluation, objective: Nonsmooth, multipliers: Blocks, weights: Blocks
) -> Evaluation:
    """`point` in the subproblem. The feasible set is the same under any divergence."""
    terms = [
        replace(term, set=term.set.box, weight=term.set.weights.expand_as(y))
        if isinstance(term.set, Penalized)
        else replace(term, set=moved_back(term.set, y / weight), weight=weight, divergence=None)
        for term, y, weight in zip(point.problem.terms, multipliers, weights, strict=False)
    ]
    problem = point.problem.variant(terms, Envelope(objective, multipliers[-1], weights[-1]))
    return Evaluation(problem, point.x).assuming(linearized=point.linearized)


def next_multipliers(point: Evaluation) -> Blocks:
    """`σ (z − P(z))`, with `z = h(x) + y/σ`, at a point of a subproblem."""
    envelope = point.problem.objective
    assert isinstance(envelope, Envelope)
    duals = envelope.objective.rounded(point.x, envelope.duals, envelope.sharpness)[1]
    return (*point.term_forces, duals)
