"""Functions of the unknowns that a solve can lower."""

# Users' pickles name these here.
from torchsfp.objectives.total_variation import TotalVariation

__all__ = ["TotalVariation"]
