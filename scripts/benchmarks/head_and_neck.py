"""OpenKBP's protocol, measures of a plan's quality, and a SciPy baseline, without torchsfp."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.sparse

MEASURES = [
    "mean outside, Gy",
    "cc outside at 53.2 Gy",
    "hottest cc beyond 20 mm, Gy",
    "organs' mean, Gy",
    "coldest voxel, % under",
]
COVERAGE = {"PTV70": 66.5, "PTV63": 59.9, "PTV56": 53.2}
HOTTEST = {"Brainstem": 50, "SpinalCord": 45, "Mandible": 73.5, "BODY": 77}
MEANS = {"LeftParotid": 26, "RightParotid": 26, "Larynx": 45, "Esophagus": 45}


class Criterion(NamedTuple):
    name: str
    metric: str
    sign: int
    limit: float
    exempt: int = 0


class Patient:
    def __init__(self, path: Path) -> None:
        self.matrix = scipy.sparse.csr_array(scipy.sparse.load_npz(path))
        with np.load(path) as file:
            self.regions = {
                name[11:]: file[name] for name in file if name.startswith("structures/")
            }
            self.shape, self.spacing = tuple(file["grid_shape"]), file["voxel_size_mm"]
            self.places = np.c_[file["beam"], file["beamlet_position_mm"]]
        self.voxels_in_cc = 1000 / self.spacing.prod()
        count = {name: len(voxels) for name, voxels in self.regions.items()}
        few = math.ceil(self.voxels_in_cc / 10) - 1
        self.targets = [
            Criterion(n, "D99%", -1, d, count[n] // 100) for n, d in COVERAGE.items() if n in count
        ]
        self.criteria = [
            *self.targets,
            *(Criterion(n, "D0.1cc", 1, dose, few) for n, dose in HOTTEST.items() if n in count),
            *(Criterion(n, "Mean", 1, dose) for n, dose in MEANS.items() if n in count),
        ]
        self.organs = [c.name for c in self.criteria if c.sign > 0 and c.name != "BODY"]
        inside = np.concatenate([self.regions[target.name] for target in self.targets])
        self.outside = np.setdiff1d(self.regions["BODY"], inside)
        clear = np.bincount(inside, minlength=math.prod(self.shape)).reshape(self.shape) == 0
        self.mm = scipy.ndimage.distance_transform_edt(clear, self.spacing).ravel()[self.outside]

    @property
    def protocol(self) -> str:
        return "".join(
            f"{c.name}: {c.metric} {'<=' if c.sign > 0 else '>='} {c.limit} Gy\n"
            for c in self.criteria
        )

    def beyond(self, criterion: Criterion, dose: np.ndarray) -> np.ndarray:
        own = dose[self.regions[criterion.name]]
        return criterion.sign * (
            (0 * own + own.mean() if criterion.metric == "Mean" else own) - criterion.limit
        )

    def missed(self, dose: np.ndarray) -> int:
        return sum(np.count_nonzero(self.beyond(c, dose) > 1e-4) > c.exempt for c in self.criteria)

    def quality(self, dose: np.ndarray) -> list[float]:
        healthy = dose[self.outside]
        return [
            healthy.mean(),
            np.count_nonzero(healthy >= COVERAGE["PTV56"]) / self.voxels_in_cc,
            np.sort(healthy[self.mm > 20])[-math.ceil(self.voxels_in_cc)],
            np.mean([dose[self.regions[name]].mean() for name in self.organs]),
            max(100 * self.beyond(target, dose).max() / target.limit for target in self.targets),
        ]

    def modulation(self, weights: np.ndarray) -> float:
        """The least beam-on time, over that of open fields that give PTV70 a mean of 70 Gy."""
        cells = tuple(np.unique(axis.round(2), return_inverse=True)[1] for axis in self.places.T)

        def beam_on(fluence: np.ndarray) -> float:
            images = np.zeros([axis.max() + 1 for axis in cells])
            images[cells] = fluence
            return float(np.diff(images, axis=1, prepend=0).clip(0).sum(1).max(1).sum())

        ones = np.ones(len(weights))
        level = 70 / (self.matrix @ ones)[self.regions["PTV70"]].mean()
        return beam_on(weights) / beam_on(level * ones)

    def faults(self, weights: np.ndarray, reference: np.ndarray) -> int:
        """Missed goals, measures worse than the data set's, a cold spot, and spiky fluence."""
        dose, allowed = self.matrix @ weights, [*self.quality(reference)[:-1], 10, 4.5]
        found = [*self.quality(dose), self.modulation(weights)]
        return int(self.missed(dose) + np.count_nonzero(np.greater(found, allowed)))

    def neighbours(self) -> scipy.sparse.csr_array:
        """A row for the difference of each two beamlets that lie side by side."""
        import scipy.spatial

        pitch = np.diff(np.unique(self.places[:, 1].round(2))).min()
        pairs = scipy.spatial.KDTree(self.places * [1e4, 1, 1]).query_pairs(
            1.1 * pitch, output_type="ndarray"
        )
        unit = scipy.sparse.eye_array(len(self.places), format="csr")
        return unit[pairs[:, 0]] - unit[pairs[:, 1]]


def scipy_sparing(patient: Patient) -> np.ndarray:
    """Multipliers around 40 steps of L-BFGS-B at a time, on all rows, until the protocol holds.

    It lowers mean doses, the excess over a dose that falls with distance, and roughness.
    """
    matrix, size = patient.matrix.astype(np.float64), patient.matrix.shape[0]
    floors = [t._replace(metric="Min", limit=0.91 * t.limit, exempt=0) for t in patient.targets]
    criteria, ceiling = patient.criteria + floors, 35 + 31 * np.exp(-patient.mm / 15)
    prices = np.bincount(patient.outside, minlength=size) / len(patient.outside)
    for voxels in map(patient.regions.get, patient.organs):
        prices[voxels] += 0.5 / len(patient.organs) / len(voxels)
    x = np.ones(matrix.shape[1])
    x *= 70 / (matrix @ x)[patient.regions["PTV70"]].mean()
    jumps, shifts, stiffness = patient.neighbours() / x[0], dict.fromkeys(criteria, 0.0), 5e-4

    def overshoot(criterion: Criterion, dose: np.ndarray) -> np.ndarray:
        over = (patient.beyond(criterion, dose) + 0.15 + shifts[criterion]).clip(0)
        over[np.argpartition(-over, criterion.exempt)[: criterion.exempt]] = 0
        return over

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        dose, steps, pull = matrix @ x, jumps @ x, prices.copy()
        spill = (dose[patient.outside] - ceiling).clip(0)
        value = prices @ dose + np.mean(spill**2) + 20 * np.mean(steps**2)
        pull[patient.outside] += 2 * spill / len(spill)
        for criterion in criteria:
            over = overshoot(criterion, dose)
            value += stiffness / 2 * over @ over
            pull[patient.regions[criterion.name]] += stiffness * criterion.sign * over
        return value, pull @ matrix + 40 / len(steps) * steps @ jumps

    for _ in range(25):
        options = {"bounds": [(0, None)] * len(x), "maxiter": 40, "factr": 0, "pgtol": 0}
        x = scipy.optimize.fmin_l_bfgs_b(value_and_gradient, x, **options)[0]
        if not patient.missed(dose := matrix @ x) and patient.quality(dose)[-1] <= 10:
            break
        shifts, stiffness = {c: overshoot(c, dose) / 1.5 for c in criteria}, 1.5 * stiffness
    return x


def pyradplan_patient(case: str) -> dict:
    """pyRadPlan's optimiser on the same matrix, with a squared or mean objective for each goal."""
    import time

    import pyRadPlan
    import SimpleITK
    from pyRadPlan.cst import StructureSet, create_voi
    from pyRadPlan.ct import create_ct
    from pyRadPlan.dij import validate_dij
    from pyRadPlan.optimization import objectives

    def image(values: np.ndarray) -> SimpleITK.Image:
        cube = SimpleITK.GetImageFromArray(values.reshape(patient.shape))
        cube.SetSpacing(patient.spacing[::-1].tolist())
        return cube

    def costs(goal: Criterion) -> list:
        if goal.sign < 0:
            return [objectives.SquaredDeviation(d_ref=goal.limit / 0.95, priority=1000)]
        if goal.metric == "Mean":
            return [objectives.MeanDose(priority=5)]
        if goal.name == "BODY":
            return [objectives.SquaredOverdosing(d_max=30, priority=100)]
        return [objectives.SquaredOverdosing(d_max=goal.limit - 5, priority=500)]

    patient = Patient(Path(case))
    size, count = patient.matrix.shape
    ct, volumes = create_ct(cube_hu=image(np.zeros(size, np.float32))), []
    for rank, goal in enumerate(sorted(patient.criteria, key=lambda goal: goal.name == "BODY")):
        mask = image(np.bincount(patient.regions[goal.name], minlength=size).astype(np.uint8))
        kind = "TARGET" if goal.sign < 0 else "OAR"
        volumes.append(
            create_voi(
                name=goal.name,
                voi_type=kind,
                ct_image=ct,
                mask=mask,
                overlap_priority=rank,
                objectives=costs(goal),
            )
        )
    contours, setup = StructureSet(vois=volumes, ct_image=ct), pyRadPlan.PhotonPlan()
    setup.prop_opt, setup.num_of_fractions = {"solver": "scipy"}, 1
    zeros = np.zeros(count, int)
    influence = validate_dij(
        dose_grid=ct.grid, ct_grid=ct.grid, physical_dose=scipy.sparse.csc_array(patient.matrix),
        num_of_beams=1, beam_num=zeros, ray_num=np.arange(count), bixel_num=zeros,
    )  # fmt: skip
    steering, began = pyRadPlan.generate_stf(ct, contours, setup), time.perf_counter()
    weights = pyRadPlan.fluence_optimization(ct, contours, steering, influence, setup)
    return {"seconds": time.perf_counter() - began, "weights": np.asarray(weights)}
