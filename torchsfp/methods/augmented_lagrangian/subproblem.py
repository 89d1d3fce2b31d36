"""The problem of one outer iteration: `f(x) + Σ σ/2 · dist²(h(x) + y/σ, Q)`."""

import math
from dataclasses import replace

from torchsfp.methods.kinked import rounded_at
from torchsfp.methods.progress import Blocks
from torchsfp.objectives.envelope import Envelope, Nonsmooth
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.base import Set, projector
from torchsfp.sets.boxes import Box
from torchsfp.sets.penalized import Penalized
from torchsfp.sets.shifted import moved_back


def subproblem(
    point: Evaluation, objective: Nonsmooth, multipliers: Blocks, weights: Blocks
) -> Evaluation:
    """`point` in the subproblem. The feasible set is the same under any divergence."""
    point = rounded_at(point, objective, multipliers[-1], weights[-1])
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
    duals = envelope.objective.following(point.x, envelope.duals, envelope.sharpness)
    return (*point.term_forces, duals)


def keeping(point: Evaluation, k: int, region: Set) -> Evaluation:
    """The subproblem with `region` as its domain, in place of the penalty on constraint `k`."""
    problem = point.problem
    terms = [*problem.terms]
    terms[k] = replace(terms[k], set=Box(-math.inf))
    other = problem.variant(terms, problem.objective)
    other.domain, other.into_domain = region, projector(region)
    return Evaluation(other, other.into_domain(point.x))
