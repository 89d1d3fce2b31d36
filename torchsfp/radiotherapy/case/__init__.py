"""A patient or phantom: the matrix, the structures and the beams."""

# Users' pickles name these here.
from torchsfp.radiotherapy.case.case import Case

__all__ = ["Case"]
