"""SupPy's methods for hyperslabs, beside the options that give the same iterates."""

import functools

import numpy as np
import scipy.sparse
from experiment import Experiment

import torchsfp as sfp
from benchmarks.measuring import peer, timed

ITERATIONS, BLOCKS = 20, 10


def row_methods(experiment: Experiment) -> None:
    """Both sides' times include their set-up. Only torchsfp's include a test of each iterate."""
    height, width = (200, 50) if experiment.quick else (10_000, 2_000)
    random = np.random.default_rng(0)
    matrix = scipy.sparse.random(height, width, 0.2, "csr", random_state=random)
    centre = matrix @ random.uniform(0.5, 1.5, width)
    lower, upper = 0.995 * centre, 1.005 * centre
    together = functools.partial(sfp.StringAveraging, "simultaneous")
    solvers = {
        "extrapolated Landweber": together(block_step="extrapolated"),
        "adaptive Landweber": sfp.CQ(step="adaptive"),
        "block Landweber": sfp.StringAveraging(
            block_size=height // BLOCKS, block_step="extrapolated"
        ),
        "sequential ARM": sfp.StringAveraging(row_step="arm"),
        "simultaneous ARM": together(row_step="arm"),
        "string-averaged ARM": sfp.StringAveraging(BLOCKS, row_step="arm"),
        "ART3+": sfp.StringAveraging(row_step="art3", revisits=ITERATIONS - 1),
        "DROP": together(block_step="drop"),
        "SART": together(block_step="sart"),
    }

    def run(name: str) -> np.ndarray:
        bounds = sfp.Point(upper) if name == "DROP" else sfp.Box(lower, upper)
        problem = sfp.Problem(sfp.Constraint(bounds, matrix))
        count = 1 if name == "ART3+" else ITERATIONS  # SupPy counts each revisit as an iteration
        return sfp.solve(problem, np.zeros(width), solvers[name], max_iter=count, tol=0).x.numpy()

    rows = []
    csr = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
    for name in solvers:
        seconds, x = timed(functools.partial(run, name), 1 if experiment.quick else 3)
        rows.append([name, 1e3 * seconds])
        if name == "SART" and not experiment.quick:
            rows[-1] += ["0.4.0 cannot construct it", "", ""]
        elif not experiment.quick:
            theirs = peer(
                "suppy_iterate", name=name, count=ITERATIONS, lower=lower, upper=upper, **csr
            )
            gap = np.abs(x - theirs["x"]).max() / np.abs(x).max()
            rows[-1] += [1e3 * theirs["seconds"], theirs["seconds"] / seconds, gap]
    header = ["method", "torchsfp ms", "SupPy ms", "ratio", "relative difference"]
    title = f"{ITERATIONS} iterations on {height} hyperslabs, with {matrix.nnz} entries"
    experiment.table(title, header[: len(rows[0])], rows)
