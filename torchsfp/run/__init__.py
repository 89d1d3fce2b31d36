"""A solve in progress: when it stops, what it may claim, and the gradient of its solution."""

# Users' pickles name these here.
from torchsfp.run.run import Run

__all__ = ["Run"]
