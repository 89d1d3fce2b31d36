"""Bonacker, Gibali and Küfer, section 4.2: problem (4.3) by the level-set scheme."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from experiment import Experiment
from matplotlib.figure import Figure
from planning_case import beamlet_groups, dose_rows, evenly, roles
from torch import Tensor, nn

import torchsfp as sfp
from torchsfp.radiotherapy import Case
from torchsfp.radiotherapy.dose_functions import LowerTail, UpperTail

RELAXATION, DECREMENT, ITERATIONS_PER_LEVEL = 1.9, 0.01, 1000
WINDOW_START = 1e-8
WINDOW_ENDS = (0.034, 0.06)  # the paper's, in sections 4.2.3 and 4.1.2
# The heavy ball's step has the unit of the weights, which the paper does not give.
PERTURBATIONS = {
    "HB": sfp.HeavyBall,
    "SC": sfp.SurrogateConstraint,
    "HB x10": partial(sfp.HeavyBall, 10.0),
}
REFERENCE_DOSE = 60.0
# A tail is a mean square, so this allows a root-mean-square excess of 0.1 Gy.
TAIL_TOL = 1e-2
BEAMLETS_PER_SIDE = 2
TUMOUR_VOXELS, MYELON_VOXELS, OBJECTIVE_VOXELS = 1000, 250, 5000
# Where met tails count as violated, the scheme creeps on for far longer than the other runs.


class Planning:
    """Problem (4.3), on squares of beamlets and a sample of each structure's voxels."""

    def __init__(self, case: Case) -> None:
        self.case, self.groups = case, beamlet_groups(case, BEAMLETS_PER_SIDE)
        anatomy = roles(case)
        tumour = np.unique(np.concatenate([case.region(name) for name in anatomy.targets]))
        self.regions = {"tumour": tumour, "myelon": case.region(anatomy.cord)}
        self.regions |= {name: case.region(name) for name in anatomy.parotids}
        classified = np.concatenate(list(self.regions.values()))
        self.regions["tissue"] = np.setdiff1d(case.region("BODY"), classified)
        self.tumour = sfp.Linear(self._rows("tumour", TUMOUR_VOXELS))
        self.myelon = sfp.Linear(self._rows("myelon", MYELON_VOXELS))
        # With p = 2 the five terms of f are one quadratic, which is far smaller than their rows.
        blocks = {k: self._rows(k, OBJECTIVE_VOXELS).toarray().astype(float) for k in self.regions}
        self.form = torch.from_numpy(sum(rows.T @ rows / len(rows) for rows in blocks.values()))
        self.tumour_mean = torch.from_numpy(blocks["tumour"].mean(0))

    def _rows(self, region: str, most: int):
        return dose_rows(self.case, evenly(self.regions[region], most)) @ self.groups

    def objective(self, x: Tensor) -> Tensor:
        # The form is symmetric, so one product gives both its value and its gradient.
        pulled = self.form @ x.detach()
        square = pulled @ (2 * x - x.detach())
        return square - 2 * REFERENCE_DOSE * self.tumour_mean @ x + REFERENCE_DOSE**2

    def problem(self, met_below: float) -> sfp.Problem:
        """A tail of at most `met_below` is not violated, so cyclic control skips it too."""
        tails = {
            "tumour lower tail": (self.tumour, LowerTail(55)),
            "tumour upper tail": (self.tumour, UpperTail(66)),
            "myelon upper tail": (self.myelon, UpperTail(45)),
        }
        met = nn.Threshold(met_below, 0.0)
        return sfp.Problem(
            [
                sfp.Constraint(sfp.Box(upper=0.0), nn.Sequential(*tail, met), name=name)
                for name, tail in tails.items()
            ],
            sfp.NonNegative(),
        )

    def doses(self, x: Tensor) -> dict[str, np.ndarray]:
        """Those of all voxels, sampled or not."""
        dose = self.case.matrix @ (self.groups @ x.numpy()).astype(self.case.influence.dtype)
        return {name: dose[voxels] for name, voxels in self.regions.items()}


@dataclass(frozen=True)
class Observer(sfp.HeavyBall):
    """Never fires, but keeps what (3.13) tests: 1 plus the cosine of successive steps."""

    gaps: list[float] = field(default_factory=list)

    def zigzags(self, previous: Tensor, current: Tensor) -> Tensor:
        if previous.any():
            self.gaps.append(1 + float(torch.cosine_similarity(previous, current, 0, eps=0)))
        return torch.tensor(False)

    def fires_within(self, window_end: float) -> bool:
        return any(WINDOW_START <= gap <= window_end for gap in self.gaps)

    def summary(self) -> str:
        return "{:.3f}, {:.3f}".format(*np.percentile(self.gaps, [0, 50]))


def planning(experiment: Experiment) -> None:
    """Tables 5 to 8 and Figures 5 to 7."""
    model = Planning(experiment.case())
    limits = {"max_iter": ITERATIONS_PER_LEVEL, "tol": TAIL_TOL}
    if experiment.quick:
        limits = {"max_iter": 60, "tol": 1.0, "max_levels": 2}
    results, rows = {}, []

    def run(name, control, perturbation) -> sfp.Result:
        with sfp.TensorBoard(experiment.log_dir(name.replace(" ", "-")), every=50) as board:
            results[name] = sfp.minimize(
                model.objective,
                model.problem(limits["tol"]),
                torch.zeros(len(model.form), dtype=torch.float64),
                sfp.SubgradientProjection(control, RELAXATION, perturbation),
                method="level-set",
                decrement=DECREMENT,
                relative=True,
                adaptive=False,
                callbacks=[board],
                **limits,
            )
        print(f"{name}: {results[name]}", flush=True)
        return results[name]

    for control in ("simultaneous", "cyclic"):
        observer = Observer()
        plain = run(control, control, observer)
        rows.append([control, *compared(plain, plain), observer.summary()])
        # A run whose trigger never fires would repeat the plain one.
        for end in filter(observer.fires_within, WINDOW_ENDS):
            for short, kind in PERTURBATIONS.items():
                name = f"{control} {short} {end}"
                result = run(name, control, kind(window=(WINDOW_START, end)))
                rows.append([name, *compared(result, plain), ""])
    header = ["Method", "Objective", "Iterations", "Perturbed", "To the plain objective"]
    title = f"Problem (4.3), {len(model.form)} unknowns"
    experiment.table(title, [*header, "1 + cosine: least, median"], rows)
    experiment.save(draw(model, results), "planning")


def compared(result: sfp.Result, plain: sfp.Result) -> list[object]:
    """As in the paper, the iterations spent on the level that was missed do not count."""
    if result.status != "feasible" or plain.status != "feasible":
        return [f"({result.status})", result.iterations, "", ""]

    def iterations_to(run: sfp.Result, objective: float) -> int | None:
        found = (run.history["objective"] <= objective).nonzero()
        return int(found[0]) if len(found) else None

    own, usual = (iterations_to(run, run.objective) or 0 for run in (result, plain))
    level = iterations_to(result, plain.objective)
    return [
        f"{result.objective:.0f} ({result.objective / plain.objective:.1%})",
        f"{own} ({own / max(usual, 1):.0%})",
        int(result.history.get("perturbed", torch.zeros(1))[: own + 1].sum()),
        "never" if level is None else f"{level} ({level / max(usual, 1):.0%})",
    ]


def draw(model: Planning, results: dict[str, sfp.Result]) -> Figure:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    progress, firings, histogram = figure.subplots(1, 3)
    lowest = min(results, key=lambda name: results[name].objective)
    for k, (name, result) in enumerate(results.items()):
        excess = 100 * (result.history["objective"] / results[lowest].objective - 1)
        progress.plot(excess, f"C{k}", label=name)
        if result.history["perturbed"].any():
            firings.plot(result.history["perturbed"].cumsum(0), f"C{k}")
    progress.set_yscale("symlog", linthresh=1, linscale=0.5)
    progress.set(title="Objective above the lowest (%)", xlabel="iteration")
    figure.legend(fontsize=8, loc="outside lower center", ncols=len(results))
    firings.set(title="Perturbations so far", xlabel="iteration")

    for name, style in (("simultaneous", "-"), (lowest, "--")):
        for k, (region, dose) in enumerate(model.doses(results[name].x).items()):
            volumes, label = np.linspace(100, 0, len(dose)), region if style == "-" else None
            histogram.plot(np.sort(dose), volumes, f"C{k}{style}", label=label)
    histogram.set(title="DVH: plain, and the lowest dashed", xlim=(0, 80))
    histogram.set(xlabel="dose (Gy)", ylabel="volume (%)")
    histogram.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
