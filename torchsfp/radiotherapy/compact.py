"""Where the first release's pickled cases look for their matrix."""

from torchsfp.radiotherapy.case.compact import CompactMatrix

__all__ = ["CompactMatrix"]
