"""The protocol of a robust proton plan, its check and a SciPy baseline, without torchsfp."""

import math
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.sparse

from benchmarks.head_and_neck import Criterion

COVERAGE = {"CTV70": 66.5, "CTV63": 59.9, "CTV56": 53.2}
HOTTEST = {"Brainstem": 50, "SpinalCord": 45, "BODY": 80.5}
MEANS = {"LeftParotid": 26, "RightParotid": 26}


class ProtonPatient:
    """Its means are those of the nominal scenario, and all else is of each voxel's worst dose."""

    def __init__(self, path: Path) -> None:
        with np.load(path) as file:

            def matrix(prefix: str) -> scipy.sparse.csr_array:
                parts = tuple(file[prefix + name] for name in ("data", "indices", "indptr"))
                return scipy.sparse.csr_array(parts, tuple(file["shape"]))

            names = file["matrix_names"][:, 1]
            self.matrices = [
                matrix(prefix)
                for prefix in ["", *(f"matrices/{k}/" for k in np.flatnonzero(names == "dose"))]
            ]
            self.regions = {n[11:]: file[n] for n in file if n.startswith("structures/")}
            few = math.ceil(100 / file["voxel_size_mm"].prod()) - 1
        count = {name: len(voxels) for name, voxels in self.regions.items()}
        targets = [name for name in COVERAGE if name in count]
        self.criteria = [
            *(Criterion(n, "D98%", -1, COVERAGE[n], count[n] // 50) for n in targets),
            *(Criterion(n, "D0.1cc", 1, dose, few) for n, dose in HOTTEST.items() if n in count),
            *(Criterion(n, "Mean", 1, dose) for n, dose in MEANS.items() if n in count),
        ]
        inside = np.concatenate([self.regions[name] for name in targets])
        self.outside = np.setdiff1d(self.regions["BODY"], inside)

    def protocol(self, robust: bool) -> str:
        return "".join(
            f"{c.name}: {c.metric} {'<=' if c.sign > 0 else '>='} {c.limit} Gy"
            + ", robust" * (robust and c.metric != "Mean")
            + "\n"
            for c in self.criteria
        )

    def doses(self, weights: np.ndarray) -> np.ndarray:
        return np.stack([matrix @ weights for matrix in self.matrices])

    def beyond(self, criterion: Criterion, doses: np.ndarray) -> np.ndarray:
        """By scenario and voxel."""
        own = doses[:, self.regions[criterion.name]]
        own = 0 * own[:1] + own[0].mean() if criterion.metric == "Mean" else own
        return criterion.sign * (own - criterion.limit)

    def missed(self, doses: np.ndarray) -> int:
        return sum(
            int((self.beyond(c, doses).max(0) > 1e-4).sum() > c.exempt) for c in self.criteria
        )


def scipy_robust(patient: ProtonPatient, margin: float = 0.3) -> np.ndarray:
    """The nominal mean outside the targets, by multipliers around L-BFGS-B on all rows."""
    nominal = patient.matrices[0]
    units = nominal.power(2).sum(0).clip(1e-12) ** -0.5
    units = units.clip(max=10 * np.median(units))
    units *= 70 / (nominal @ units)[patient.regions["CTV70"]].mean()
    multipliers, penalty = dict.fromkeys(patient.criteria, 0.0), 5e-4

    def pressures(doses: np.ndarray) -> dict[Criterion, np.ndarray]:
        found = {}
        for c in patient.criteria:
            found[c] = (multipliers[c] + penalty * (patient.beyond(c, doses) + margin)).clip(0)
            found[c][:, np.argsort(-found[c].max(0))[: c.exempt]] = 0
        return found

    def lagrangian(z: np.ndarray) -> tuple[float, np.ndarray]:
        doses = patient.doses((units * z).astype(np.float32)).astype(float)
        value, forces = doses[0, patient.outside].mean(), np.zeros(doses.shape, np.float32)
        forces[0, patient.outside] = 1 / len(patient.outside)
        for c, pressure in pressures(doses).items():
            value += np.square(pressure).sum() / (2 * penalty)
            forces[: len(pressure), patient.regions[c.name]] += c.sign * pressure
        return value, units * sum(f @ m for f, m in zip(forces, patient.matrices, strict=True))

    z, settings = np.ones(len(units)), {"maxiter": 30, "ftol": 0, "gtol": 0}
    for _ in range(25):
        bounds = scipy.optimize.Bounds(0, np.inf)
        z = scipy.optimize.minimize(
            lagrangian, z, method="L-BFGS-B", jac=True, bounds=bounds, options=settings
        ).x
        if not patient.missed(doses := patient.doses(units * z)):
            break
        multipliers, penalty = pressures(doses), 1.5 * penalty
    return units * z
