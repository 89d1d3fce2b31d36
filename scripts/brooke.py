"""Brooke, Censor and Gibali, section 8.3: dose-volume constraints on a plane of Gaussians."""

import math

import numpy as np
from brooke_cycles import (
    MARGIN,
    Limit,
    Outcome,
    draw_histogram,
    draw_violations,
    run_cycles,
    tabulate,
)
from brooke_planning import planning
from experiment import Experiment, main
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import torchsfp as sfp

PIXELS, KERNELS, SIGMA, MEAN_DOSE, CYCLES = 512, 34, 20.0, 50.0, 40
# Top, left and side, in pixels. With these sides, 1 / ‖A‖_F² comes out at the paper's steps.
SQUARES = {"Avoidance A": (110, 130, 71), "Avoidance B": (330, 300, 71), "Target": (212, 212, 87)}
PAPER_STEPS = {"Avoidance A": 1.546e-6, "Avoidance B": 1.545e-6, "Target": 1.030e-6}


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

    def squared_norm(self, name: str) -> float:
        return math.prod(np.linalg.norm(self.profiles[s], 2) for s in self.windows[name]) ** 2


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
        name: run_cycles(
            plane.matrices, TABLE_1, solver, CYCLES, 0.0, log_dir=experiment.log_dir(name)
        )
        for name, solver in solvers.items()
    }
    report(experiment, f"After {CYCLES} cycles", plane, outcomes)


def until_met(experiment: Experiment) -> None:
    """As many cycles as it takes for every line of Table 1 to hold, with no tolerance."""
    plane = Plane(experiment.quick)
    cycles = 100 if experiment.quick else 20_000
    outcomes = {
        f"relaxation-{relaxation:g}": run_cycles(
            plane.matrices,
            TABLE_1,
            sfp.StringAveraging(relaxation=relaxation),
            cycles,
            MARGIN,
            log_dir=experiment.log_dir(f"relaxation-{relaxation:g}"),
        )
        for relaxation in (1.0, 1.9)
    }
    report(experiment, f"Aiming {MARGIN} inside each limit", plane, outcomes)


def report(experiment: Experiment, title: str, plane: Plane, outcomes: dict[str, Outcome]) -> None:
    tabulate(experiment, title, TABLE_1, outcomes)
    for name, outcome in outcomes.items():
        figure = Figure(figsize=(10.5, 3.4), layout="constrained")
        left, middle, right = figure.subplots(1, 3)
        draw_dose(left, plane.dose(outcome.weights))
        draw_histogram(middle, TABLE_1, outcome.doses)
        middle.legend(fontsize=8, loc="center", bbox_to_anchor=(0.66, 0.55))
        draw_violations(right, TABLE_1, outcome.violations)
        experiment.save(figure, name)


def draw_dose(axes: Axes, dose: np.ndarray) -> None:
    # Few colours read as isodose bands, and keep the file small.
    grid = np.linspace(0, PIXELS, len(dose))
    bands = axes.contourf(grid, grid, dose, np.arange(0, 81, 5), cmap="viridis", extend="max")
    axes.figure.colorbar(bands, ax=axes)
    for name, (top, left, side) in SQUARES.items():
        axes.add_patch(Rectangle((left, top), side, side, fill=False, color="white"))
        axes.text(left + side / 2, top - 8, name, color="white", ha="center", fontsize=8)
    axes.set(title="Dose", xlabel="pixel", aspect="equal", ylim=(PIXELS, 0))


if __name__ == "__main__":
    main("brooke", __doc__, [forty_cycles, until_met, planning])
