"""Brooke, Censor and Gibali, section 8.3: dose-volume constraints on a plane of Gaussians."""

import math
from dataclasses import dataclass

import numpy as np
from experiment import Experiment, main
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import torchsfp as sfp

PIXELS, KERNELS, SIGMA, MEAN_DOSE, CYCLES = 512, 34, 20.0, 50.0, 40
# Top, left and side, in pixels. With these sides, 1 / ‖A‖_F² comes out at the paper's steps.
SQUARES = {"Avoidance A": (110, 130, 71), "Avoidance B": (330, 300, 71), "Target": (212, 212, 87)}
PAPER_STEPS = {"Avoidance A": 1.546e-6, "Avoidance B": 1.545e-6, "Target": 1.030e-6}
# Projections reach a bound only in the limit, so the run that must meet Table 1 aims inside it.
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


TABLE_1 = [
    Limit("Avoidance A", True, 25),
    Limit("Avoidance A", True, 20, 0.10),
    Limit("Avoidance B", True, 40),
    Limit("Avoidance B", True, 30, 0.25),
    Limit("Target", False, 60),
    Limit("Target", True, 70),
    Limit("Target", False, 65, 0.10),
]


class Plane:
    """A kernel is the product of two profiles, so only the structures' rows are ever formed."""

    def __init__(self, quick: bool) -> None:
        self.stride = 6 if quick else 1
        positions = np.arange(0, PIXELS, self.stride) + 0.5
        centres = (np.arange(KERNELS) + 0.5) * PIXELS / KERNELS
        profiles = np.exp(-(((positions[:, None] - centres) / SIGMA) ** 2) / 2)
        self.profiles = profiles * math.sqrt(MEAN_DOSE) / profiles.sum(1).mean()
        self.windows = {
            name: tuple(slice(k // self.stride, (k + side) // self.stride) for k in (top, left))
            for name, (top, left, side) in SQUARES.items()
        }
        self.matrices = {
            name: np.kron(self.profiles[rows], self.profiles[columns])
            for name, (rows, columns) in self.windows.items()
        }

    def dose(self, weights: np.ndarray) -> np.ndarray:
        return self.profiles @ weights.reshape(KERNELS, KERNELS) @ self.profiles.T

    def structure_doses(self, weights: np.ndarray) -> dict[str, np.ndarray]:
        dose = self.dose(weights)
        return {name: dose[window].ravel() for name, window in self.windows.items()}

    def squared_norm(self, name: str) -> float:
        return math.prod(np.linalg.norm(self.profiles[s], 2) for s in self.windows[name]) ** 2


@dataclass
class Outcome:
    weights: np.ndarray
    violations: np.ndarray  # cycles by limits


def run_cycles(
    plane: Plane, solver: sfp.Solver, cycles: int, margin: float, **options: object
) -> Outcome:
    """Algorithm 2 from unit weights, for so many cycles or until no pixel violates Table 1."""
    maps = {name: sfp.Linear(matrix) for name, matrix in plane.matrices.items()}
    problem = sfp.Problem(
        [sfp.Constraint(k.as_set(margin), maps[k.structure], name=str(k)) for k in TABLE_1],
        sfp.NonNegative(),
    )
    counts = []

    def count(run: sfp.Run) -> bool:
        doses = plane.structure_doses(run.x.numpy())
        counts.append([limit.violations(doses[limit.structure]) for limit in TABLE_1])
        iterates.append(run.x.numpy())
        return not any(counts[-1])

    iterates: list[np.ndarray] = []
    start = np.ones(KERNELS**2)
    sfp.solve(problem, start, solver, max_iter=cycles, callbacks=[count], **options)
    return Outcome(iterates[-1], np.array(counts))


def forty_cycles(experiment: Experiment) -> None:
    """Figures 1 to 4, with our Landweber steps and with the paper's."""
    plane = Plane(experiment.quick)
    steps = {name: 1 / plane.squared_norm(name) for name in SQUARES}
    experiment.table(
        "Landweber steps",
        ["Structure", "Pixels", "Paper", "1 / ‖A‖_F²", "1 / ‖A‖₂²"],
        [
            [name, len(matrix), PAPER_STEPS[name], 1 / (matrix**2).sum(), steps[name]]
            for name, matrix in plane.matrices.items()
        ],
    )
    shares = {str(k): PAPER_STEPS[k.structure] / steps[k.structure] for k in TABLE_1 if k.fraction}
    solvers = {
        "paper-steps": sfp.StringAveraging(relaxation=shares),
        "default-steps": sfp.StringAveraging(),
    }
    outcomes = {
        name: run_cycles(plane, solver, CYCLES, 0.0, log_dir=experiment.log_dir(name))
        for name, solver in solvers.items()
    }
    report(experiment, f"After {CYCLES} cycles", plane, outcomes)


def until_met(experiment: Experiment) -> None:
    """As many cycles as it takes for every line of Table 1 to hold, with no tolerance."""
    plane = Plane(experiment.quick)
    cycles = 100 if experiment.quick else 20_000
    outcomes = {
        f"relaxation-{relaxation:g}": run_cycles(
            plane,
            sfp.StringAveraging(relaxation=relaxation),
            cycles,
            MARGIN,
            log_dir=experiment.log_dir(f"relaxation-{relaxation:g}"),
        )
        for relaxation in (1.0, 1.9)
    }
    report(experiment, f"Aiming {MARGIN} inside each limit", plane, outcomes)


def report(experiment: Experiment, title: str, plane: Plane, outcomes: dict[str, Outcome]) -> None:
    header = ["Limit", "Violations at the start"]
    first = next(iter(outcomes.values())).violations[0]
    rows = [[str(limit), count] for limit, count in zip(TABLE_1, first, strict=True)]
    totals, cycles = ["All", first.sum()], ["Cycles", 0]
    for name, outcome in outcomes.items():
        header += [f"{name}: dose", "violations"]
        doses = plane.structure_doses(outcome.weights)
        for row, limit, count in zip(rows, TABLE_1, outcome.violations[-1], strict=True):
            row += [f"{limit.bound_pixels(doses[limit.structure])[0]:.3f}", count]
        totals += ["", outcome.violations[-1].sum()]
        cycles += ["", len(outcome.violations) - 1]
        figure = Figure(figsize=(10.5, 3.4), layout="constrained")
        left, middle, right = figure.subplots(1, 3)
        draw_dose(left, plane.dose(outcome.weights))
        draw_histogram(middle, doses)
        draw_violations(right, outcome.violations)
        experiment.save(figure, name)
    experiment.table(title, header, [*rows, totals, cycles])


def draw_dose(axes: Axes, dose: np.ndarray) -> None:
    # Few colours read as isodose bands, and keep the file small.
    grid = np.linspace(0, PIXELS, len(dose))
    bands = axes.contourf(grid, grid, dose, np.arange(0, 81, 5), cmap="viridis", extend="max")
    axes.figure.colorbar(bands, ax=axes)
    for name, (top, left, side) in SQUARES.items():
        axes.add_patch(Rectangle((left, top), side, side, fill=False, color="white"))
        axes.text(left + side / 2, top - 8, name, color="white", ha="center", fontsize=8)
    axes.set(title="Dose", xlabel="pixel", aspect="equal", ylim=(PIXELS, 0))


def draw_histogram(axes: Axes, doses: dict[str, np.ndarray]) -> None:
    for name, dose in doses.items():
        volumes = np.linspace(100, 0, len(dose))
        (line,) = axes.plot([0, *np.sort(dose)], [100, *volumes], label=name)
        limits = [limit for limit in TABLE_1 if limit.structure == name]
        axes.plot([k.dose for k in limits], [k.volume for k in limits], "o", color=line.get_color())
    axes.set(title="DVH, with the limits as dots", xlabel="dose", ylabel="volume (%)")
    axes.legend(fontsize=8, loc="center", bbox_to_anchor=(0.66, 0.55))


def draw_violations(axes: Axes, violations: np.ndarray) -> None:
    axes.plot(violations.sum(1), color="black", linewidth=2.5, label="all")
    for colour, kind in enumerate(dict.fromkeys(limit.kind for limit in TABLE_1), 3):
        chosen = [limit.kind == kind for limit in TABLE_1]
        axes.plot(violations[:, chosen].sum(1), color=f"C{colour}", label=kind)
    axes.set_yscale("symlog", linthresh=1)
    axes.set(title="Violations", xlabel="cycle", ylabel="pixels", ylim=(-0.2, None))
    axes.legend(fontsize=8)


if __name__ == "__main__":
    main("brooke", __doc__, [forty_cycles, until_met])
