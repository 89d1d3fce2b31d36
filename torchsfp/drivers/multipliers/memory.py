from enum import IntEnum
from types import SimpleNamespace as Memory
class Verdict(IntEnum):
    NONE, OPTIMAL, UNBOUNDED, ROUNDING, GAVE_UP = range(5)
