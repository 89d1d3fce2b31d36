"""The set-up and range errors that a robust case is computed for."""

from typing import NamedTuple

from torchsfp.basics.inputs import number


class Error(NamedTuple):
    """`shift_mm` moves the patient along x, y and z, and `stopping_power` multiplies the CT's."""

    shift_mm: tuple[float, ...] = (0.0, 0.0, 0.0)
    stopping_power: float = 1.0


def usual_errors(setup_mm: float, range_percent: float) -> dict[str, Error]:
    """Each alone, and either way. A size of zero leaves its scenarios out."""
    size = number(setup_mm, "the set-up error in mm", 0, 30, closed=True)
    share = number(range_percent, "the range error in %", 0, 30, closed=True) / 100
    errors = {
        axis + mark: Error(tuple(sign * size * (other == axis) for other in "xyz"))
        for axis in "xyz"
        for mark, sign in (("+", 1), ("-", -1))
    }
    errors |= {"short": Error(stopping_power=1 + share), "long": Error(stopping_power=1 - share)}
    return {name: error for name, error in errors.items() if error != Error()}
