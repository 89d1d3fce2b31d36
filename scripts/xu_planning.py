"""Xu et al., section 6: voxel by voxel against region by region, on one cross-section."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from experiment import Experiment
from matplotlib.figure import Figure
from planning_case import dose_rows, roles
from torch import Tensor

import torchsfp as sfp
from torchsfp.radiotherapy import Case

ORGAN_MAXIMA = {
    "SpinalCord": 45,
    "Brainstem": 50,
    "LeftParotid": 26,
    "RightParotid": 26,
    "Larynx": 45,
    "Esophagus": 45,
    "Core": 10,
}
# Beamlets aimed at other slices only scatter into this one.
LEAST_SHARE_OF_PEAK = 0.2
RELATIVE_TOLERANCE = 1e-6
STARTS, MM_STEPS = 3, 600
FORMULATIONS = ("linear", "softmax", "Bregman")


@dataclass(frozen=True)
class Setting:
    """What the paper leaves open."""

    gamma_per_gy: float = 1.0
    unit_gy: float = 1.0
    accelerated: bool = True
    # In the paper the bounds conflict. At their full values, those of a slice can all be met.
    share_of_maxima: float = 0.5


class CrossSection:
    """The axial slice with the most target, in disjoint regions that each have one bound."""

    def __init__(self, case: Case) -> None:
        targets = roles(case).targets
        organs = {name: dose for name, dose in ORGAN_MAXIMA.items() if name in case.structures}
        bounds = {**targets, **organs, "BODY": max(targets.values())}
        self.shape = case.grid_shape[1:]
        area = np.prod(self.shape)
        tumour = np.concatenate([case.region(name) for name in targets])
        self.level = np.bincount(tumour // area).argmax()
        free = self.level * area + np.arange(area)
        rows = dose_rows(case, free).toarray().astype(float)
        peaks = rows.max(0)
        self.matrix = rows[:, peaks >= LEAST_SHARE_OF_PEAK * peaks.max()]
        self.regions = {}
        for name in bounds:
            voxels = np.intersect1d(free, case.region(name))
            free = np.setdiff1d(free, voxels)
            if len(voxels):
                self.regions[name] = voxels % area
        self.bounds = np.array([bounds[name] for name in self.regions], float)
        self.is_target = np.array([name in targets for name in self.regions])

    def problem(self, formulation: str, setting: Setting) -> sfp.Problem:
        """The weights of `x ≥ 0` and of each region are equal, and add up to one."""
        regions, unit = list(self.regions.values()), setting.unit_gy
        lower = np.where(self.is_target, self.bounds / unit, -np.inf)
        upper = np.where(self.is_target, np.inf, setting.share_of_maxima * self.bounds / unit)
        if formulation == "linear":
            sizes = [len(rows) for rows in regions]
            lower, upper = lower.repeat(sizes), upper.repeat(sizes)
            map = self.matrix[np.concatenate(regions)]
        else:
            gamma = setting.gamma_per_gy * unit
            map = sfp.RegionSoftmax(regions, gamma, matrix=self.matrix, minimum=self.is_target)
        divergence = sfp.BetaDivergence(4 if formulation == "Bregman" else 2)
        shared = {"weight": 1 / (1 + len(regions)), "divergence": divergence}
        signs = sfp.Constraint(sfp.NonNegative(), name="weights", **shared)
        doses = sfp.Constraint(sfp.Box(lower, upper), map, name="doses", **shared)
        return sfp.Problem([signs, doses])


def solve_to_tolerance(
    problem: sfp.Problem, x0: np.ndarray, setting: Setting, most_steps: int, log_dir: Path
) -> tuple[Tensor, int]:
    """The weights for doses in Gy, and the number of MM steps."""
    values = [np.inf]

    def has_converged(run: sfp.Run) -> bool:
        values.append(float(run.state.point.proximity))
        return values[-1] > values[-2] * (1 - RELATIVE_TOLERANCE)

    solver, steps = (sfp.Accelerated(sfp.MM()), 2) if setting.accelerated else (sfp.MM(), 1)
    with sfp.TensorBoard(log_dir, every=20) as board:
        callbacks = [has_converged, board]
        result = sfp.solve(problem, x0, solver, max_iter=most_steps // steps, callbacks=callbacks)
    return result.x * setting.unit_gy, steps * result.iterations


def imrt(experiment: Experiment) -> None:
    """Table 1 and Figure 5, and then one change at a time to what the paper leaves open."""
    starts, most_steps = (1, 2) if experiment.quick else (STARTS, MM_STEPS)
    section, base = CrossSection(experiment.case()), Setting()
    x0 = np.random.default_rng(0).uniform(0, 10, (starts, section.matrix.shape[1]))
    runs = {f"start-{k + 1}": (base, x) for k, x in enumerate(x0)} | {
        "unaccelerated": (replace(base, accelerated=False), x0[0]),
        "gamma-10": (replace(base, gamma_per_gy=10.0), x0[0]),
        "prescription-as-unit": (replace(base, unit_gy=section.bounds.max()), x0[0]),
        "full-maxima": (replace(base, share_of_maxima=1.0), x0[0]),
    }
    rows, plans = [], {}
    for name, (setting, x) in runs.items():
        voxelwise, cells = section.problem("linear", replace(setting, unit_gy=1.0)), []
        for formulation in FORMULATIONS:
            problem = section.problem(formulation, setting)
            log_dir = experiment.log_dir(f"{name}-{formulation}")
            weights, steps = solve_to_tolerance(problem, x, setting, most_steps, log_dir)
            cells += [float(voxelwise(weights)), steps, float(weights.min())]
            plans.setdefault(formulation, weights.numpy())
        rows.append([name, *cells])
    sizes = ", ".join(f"{name} {len(voxels)}" for name, voxels in section.regions.items())
    header = [h for name in FORMULATIONS for h in (f"{name}: objective", "steps", "least weight")]
    title = f"Voxel-wise objectives in slice {section.level} ({sizes}), {x0.shape[1]} beamlets"
    experiment.table(title, ["Run", *header], rows)
    experiment.save(draw(section, plans), "imrt")


def draw(section: CrossSection, plans: dict[str, np.ndarray]) -> Figure:
    masks = np.zeros((len(section.regions), len(section.matrix)))
    for mask, voxels in zip(masks, section.regions.values(), strict=True):
        mask[voxels] = 1
    masks = masks.reshape(-1, *section.shape)
    down, across = masks.any(0).nonzero()
    window = slice(down.min(), down.max() + 1), slice(across.min(), across.max() + 1)
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    for axes, (name, weights) in zip(figure.subplots(1, 3), plans.items(), strict=True):
        dose = np.where(masks.any(0), (section.matrix @ weights).reshape(section.shape), np.nan)
        image = axes.imshow(dose[window], vmin=0, vmax=1.3 * section.bounds.max(), cmap="inferno")
        for mask, is_target in zip(masks[:-1], section.is_target[:-1], strict=True):
            axes.contour(mask[window], [0.5], colors="cyan" if is_target else "lime", linewidths=1)
        axes.set(title=name, xticks=[], yticks=[])
    figure.colorbar(image, ax=figure.axes, label="dose (Gy)", extend="both")
    figure.supxlabel("targets in blue, organs in green", fontsize="medium")
    return figure
