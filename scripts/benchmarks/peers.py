"""SupPy and pyRadPlan, in their own environment. Inputs and answers pass through an .npz file."""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from benchmarks import head_and_neck, suite_peers
from benchmarks.prescription import REST, TARGET, Limit, Phantom, limits


def pyradplan(solver: str) -> dict[str, Any]:
    """Its own optimiser on the full case, with a DVH or a squared objective for each goal."""
    import pyRadPlan
    from make_case import beam_setup
    from pyRadPlan.optimization import objectives

    def objective(goal: Limit) -> Any:
        if goal.percent == 0:
            return objectives.SquaredOverdosing(d_max=goal.aim, priority=priority)
        if goal.percent == 100:
            return objectives.SquaredUnderdosing(d_min=goal.aim, priority=priority)
        if goal.sign > 0:
            return objectives.MaxDVH(d=goal.aim, v_max=goal.percent, priority=priority)
        return objectives.MinDVH(d=goal.aim, v_min=goal.percent, priority=priority)

    setup, (image, contours) = beam_setup(9, 5.0, 5.0, protons=False), pyRadPlan.load_tg119()
    setup.prop_opt = {"solver": solver}
    steering = pyRadPlan.generate_stf(image, contours, setup)
    influence = pyRadPlan.calc_dose_influence(image, contours, steering, setup)
    sizes = {volume.name: len(volume.indices_numpy) for volume in contours.vois}
    for volume in contours.vois:
        # Its objectives are means. This weighs all voxels alike, as the other tools do.
        priority = 1000 * sizes[volume.name] / sizes[TARGET]
        region = REST if volume.name == "BODY" else volume.name
        volume.objectives = [objective(goal) for goal in limits() if goal.region == region]
    began = time.perf_counter()
    weights = pyRadPlan.fluence_optimization(image, contours, steering, influence, setup)
    return {"seconds": time.perf_counter() - began, "weights": np.asarray(weights)}


def suppy_cq(case: str, seconds: float) -> dict[str, Any]:
    from suppy import projections
    from suppy.feasibility import CQAlgorithm

    def projection(goal: Limit) -> Any:
        kind = projections.MaxDVHProjection if goal.sign > 0 else projections.MinDVHProjection
        return kind(goal.aim, goal.percent / 100, idx=phantom.regions[goal.region])

    raw = Phantom.read(case)
    began = time.perf_counter()
    phantom = Phantom(*raw)
    matrix, size = phantom.matrix, phantom.matrix.shape[1]
    norm = scipy.sparse.linalg.svds(matrix, 1, tol=0.01, return_singular_vectors=False)[0]
    signs = projections.BoxProjection(np.zeros(size), np.full(size, np.inf))
    doses = projections.SequentialProjection([projection(goal) for goal in limits()])
    method = CQAlgorithm(matrix, signs, doses, algorithmic_relaxation=1.9 / norm**2)
    x = np.full(size, phantom.uniform_weight())
    while phantom.missed(dose := matrix @ x, limits()) and time.perf_counter() - began < seconds:
        x, _ = method.step(x, dose)
    return {"seconds": time.perf_counter() - began, "weights": x}


def suppy_sweeps(
    case: str, lower: np.ndarray, upper: np.ndarray, x: np.ndarray, count: int
) -> dict[str, Any]:
    from suppy.feasibility import SequentialAMSHyperslab

    method = SequentialAMSHyperslab(Phantom(*Phantom.read(case)).matrix, lower, upper)
    began = time.perf_counter()
    for _ in range(count):
        x = method.project(x)
    return {"seconds": time.perf_counter() - began, "x": x}


def _suppy_methods(
    lower: np.ndarray, upper: np.ndarray, csr: dict[str, np.ndarray]
) -> tuple[Any, dict[str, Callable[[], Any]]]:
    """The matrix, and how to make each method for it."""
    from suppy import feasibility as f

    matrix = scipy.sparse.csr_array((csr["data"], csr["indices"], csr["indptr"]))
    slabs, height = (matrix, lower, upper), len(lower)
    blocks, strings = [height // 10] * 10, np.array_split(np.arange(height), 10)
    return matrix, {
        "extrapolated Landweber": lambda: f.ExtrapolatedLandweberHyperslab(*slabs),
        "extrapolated Landweber, 1.9": lambda: f.ExtrapolatedLandweberHyperslab(*slabs, 1.9),
        "adaptive Landweber": lambda: f.AdaptiveStepLandweberHyperslab(*slabs),
        "block Landweber": lambda: f.BlockIterativeExtrapolatedLandweberHyperslab(*slabs, blocks),
        "sequential AMS": lambda: f.SequentialAMSHyperslab(*slabs),
        "sequential AMS, 1.5": lambda: f.SequentialAMSHyperslab(*slabs, 1.5),
        "sequential AMS, 1.9": lambda: f.SequentialAMSHyperslab(*slabs, 1.9),
        "sequential ARM": lambda: f.SequentialARM(*slabs),
        "simultaneous AMS, 1.9": lambda: f.SimultaneousAMSHyperslab(*slabs, 1.9),
        "simultaneous ARM": lambda: f.SimultaneousARM(*slabs),
        "string-averaged ARM": lambda: f.StringAveragedARM(*slabs, strings),
        "ART3+": lambda: f.SequentialART3plus(*slabs),
        "DROP": lambda: f.DROPHyperplane(scipy.sparse.csr_matrix(matrix), upper),
    }


def suppy_iterate(
    name: str, count: int, lower: np.ndarray, upper: np.ndarray, **csr: Any
) -> dict[str, Any]:
    matrix, methods = _suppy_methods(lower, upper, csr)
    began = time.perf_counter()
    method, x = methods[name](), np.zeros(matrix.shape[1])
    for _ in range(count):
        x = method.project(x)
    return {"seconds": time.perf_counter() - began, "x": x}


def suppy_linear(lower: np.ndarray, upper: np.ndarray, tol: float, **csr: Any) -> dict[str, Any]:
    """The fastest of its methods for hyperslabs. Like its `solve`, this tests every iterate."""
    matrix, methods = _suppy_methods(lower, upper, csr)
    # DROP takes equations, and one pass of ART3+ takes time in the square of the rows.
    del methods["DROP"], methods["ART3+"]
    best = {"seconds": 20.0, "method": "none in 20 s"}
    for name, build in [*methods.items()] * 2:
        began = time.perf_counter()
        method, x = build(), np.zeros(matrix.shape[1])
        while time.perf_counter() - began < best["seconds"]:
            image = matrix @ x
            if np.linalg.norm(image - image.clip(lower, upper)) <= tol:
                best = {"seconds": time.perf_counter() - began, "method": name}
            x = method.project(x)
    return best


if __name__ == "__main__":
    with np.load(sys.argv[2]) as file:
        inputs = {name: values if values.ndim else values.item() for name, values in file.items()}
    tasks = vars(head_and_neck) | vars(suite_peers) | globals()
    np.savez(sys.argv[2], **tasks[sys.argv[1]](**inputs))
