"""Brooke's Algorithm 2 on any structures: its limits, its cycles, and how they are reported."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from experiment import Experiment
from matplotlib.axes import Axes

import torchsfp as sfp

# Projections reach a bound only in the limit, so a run that must meet the limits aims inside them.
MARGIN = 0.1


@dataclass(frozen=True)
class Limit:
    """A bound on a structure's dose, which a `fraction` of its pixels may pass."""

    structure: str
    is_upper: bool
    dose: float
    fraction: float = 0.0

    @property
    def kind(self) -> str:
        if self.fraction:
            return "upper dose-volume" if self.is_upper else "lower dose-volume"
        return "maximum" if self.is_upper else "minimum"

    @property
    def volume(self) -> float:
        """Where the limit lies on the volume axis of a DVH."""
        return 100 * (self.fraction if self.is_upper else 1 - self.fraction)

    def __str__(self) -> str:
        measure = f"D{self.volume:g}%" if self.fraction else f"D{self.kind[:3]}"
        return f"{self.structure}: {measure} {'≤' if self.is_upper else '≥'} {self.dose:g}"

    def as_set(self, margin: float) -> sfp.Set:
        bound = {"upper": self.dose - margin} if self.is_upper else {"lower": self.dose + margin}
        if self.fraction:
            return sfp.PercentViolation(**bound, fraction=self.fraction)
        return sfp.Box(**bound)

    def bound_pixels(self, dose: np.ndarray) -> np.ndarray:
        """The doses that must keep the bound, worst first."""
        ordered = np.sort(dose)[::-1] if self.is_upper else np.sort(dose)
        return ordered[math.floor(self.fraction * len(dose)) :]

    def violations(self, dose: np.ndarray) -> int:
        bound = self.bound_pixels(dose)
        return int((bound > self.dose if self.is_upper else bound < self.dose).sum())


@dataclass
class Outcome:
    weights: np.ndarray
    doses: dict[str, np.ndarray]
    violations: np.ndarray  # cycles by limits


def run_cycles(
    matrices: dict[str, Any],
    limits: list[Limit],
    solver: sfp.Solver,
    cycles: int,
    margin: float,
    **options: object,
) -> Outcome:
    """Algorithm 2 from unit weights, for so many cycles or until no limit is violated."""
    maps = {name: sfp.Linear(matrix) for name, matrix in matrices.items()}
    problem = sfp.Problem(
        [sfp.Constraint(k.as_set(margin), maps[k.structure], name=str(k)) for k in limits],
        sfp.NonNegative(),
    )
    counts, last = [], {}

    def count(run: sfp.Run) -> bool:
        doses = {name: rows(run.x).numpy() for name, rows in maps.items()}
        counts.append([limit.violations(doses[limit.structure]) for limit in limits])
        last.update(weights=run.x.numpy(), doses=doses)
        return not any(counts[-1])

    start = np.ones(maps[limits[0].structure].shape[1])
    sfp.solve(problem, start, solver, max_iter=cycles, callbacks=[count], **options)
    return Outcome(**last, violations=np.array(counts))


def tabulate(
    experiment: Experiment, title: str, limits: list[Limit], outcomes: dict[str, Outcome]
) -> None:
    header = ["Limit", "Violations at the start"]
    first = next(iter(outcomes.values())).violations[0]
    rows = [[str(limit), count] for limit, count in zip(limits, first, strict=True)]
    totals, cycles = ["All", first.sum()], ["Cycles", 0]
    for name, outcome in outcomes.items():
        header += [f"{name}: dose", "violations"]
        for row, limit, count in zip(rows, limits, outcome.violations[-1], strict=True):
            row += [f"{limit.bound_pixels(outcome.doses[limit.structure])[0]:.3f}", count]
        totals += ["", outcome.violations[-1].sum()]
        cycles += ["", len(outcome.violations) - 1]
    experiment.table(title, header, [*rows, totals, cycles])


def draw_histogram(axes: Axes, limits: list[Limit], doses: dict[str, np.ndarray]) -> None:
    for name, dose in doses.items():
        volumes = np.linspace(100, 0, len(dose))
        (line,) = axes.plot([0, *np.sort(dose)], [100, *volumes], label=name)
        own = [limit for limit in limits if limit.structure == name]
        axes.plot([k.dose for k in own], [k.volume for k in own], "o", color=line.get_color())
    axes.set(title="DVH, with the limits as dots", xlabel="dose", ylabel="volume (%)")


def draw_violations(axes: Axes, limits: list[Limit], violations: np.ndarray) -> None:
    axes.plot(violations.sum(1), color="black", linewidth=2.5, label="all")
    for colour, kind in enumerate(dict.fromkeys(limit.kind for limit in limits), 3):
        chosen = [limit.kind == kind for limit in limits]
        axes.plot(violations[:, chosen].sum(1), color=f"C{colour}", label=kind)
    axes.set_yscale("symlog", linthresh=1)
    axes.set(title="Violations", xlabel="cycle", ylabel="count", ylim=(-0.2, None))
    axes.legend(fontsize=8)
