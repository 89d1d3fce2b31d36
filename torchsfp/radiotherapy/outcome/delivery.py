"""What a plan's apertures take to deliver, and what they cost its goals."""

from dataclasses import dataclass

from torchsfp.radiotherapy.case.fluence import fluence_layout
from torchsfp.radiotherapy.outcome.modulation import beam_on
from torchsfp.radiotherapy.outcome.outcome import Outcome


@dataclass(frozen=True)
class Cost:
    """A goal's or an objective's value, with a free fluence and with the apertures."""

    text: str
    unit: str
    free: float
    delivered: float


@dataclass(frozen=True)
class Delivery:
    """No apertures of any number give the same fluence with less than `least_weight` in all."""

    apertures: int
    total_weight: float
    least_weight: float
    costs: tuple[Cost, ...]

    @property
    def sentence(self) -> str:
        count = f"{self.apertures} aperture{' has' if self.apertures == 1 else 's have'}"
        if not self.least_weight:
            return "No aperture is open."
        return (
            f"{count} a total weight of {self.total_weight:.4g}, which is "
            f"{self.total_weight / self.least_weight:.2f} times the least possible for this "
            f"fluence ({self.least_weight:.4g})."
        )


def delivery(outcome: Outcome) -> Delivery | None:
    """None unless apertures were asked for."""
    if (free := outcome.free_fluence) is None or (layout := fluence_layout(outcome.case)) is None:
        return None
    pairs = zip(free.verdicts, outcome.verdicts, strict=True)
    costs = [Cost(now.text, now.unit, before.value, now.value) for before, now in pairs]
    costs += [
        Cost(each.text, each.unit, free.objectives[each.text], outcome.objectives[each.text])
        for each in outcome.costs
    ]
    total = float(sum(aperture.weight for aperture in outcome.apertures))
    least = float(beam_on(layout.images(outcome.weights)))
    return Delivery(len(outcome.apertures), total, least, tuple(costs))
