"""Weights, judged afresh against the goals."""

# Users' pickles name these here.
from torchsfp.radiotherapy.outcome.outcome import Conflict, Outcome, PlanStatus

__all__ = ["Conflict", "Outcome", "PlanStatus"]
