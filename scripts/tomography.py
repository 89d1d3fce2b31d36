"""Few-view tomography: ART with and without total variation superiorization."""

import numpy as np
import scipy.sparse
from experiment import Experiment, main
from matplotlib.figure import Figure

import torchsfp as sfp

# Centre, half-axes and added density of each ellipse, in a square from -1 to 1.
ELLIPSES = [
    (0.0, 0.0, 0.75, 0.9, 1.0),
    (0.0, 0.0, 0.65, 0.8, -0.6),
    (-0.28, -0.15, 0.16, 0.36, -0.3),
    (0.28, -0.25, 0.2, 0.2, 0.3),
    (0.1, 0.45, 0.3, 0.12, 0.5),
    (0.35, 0.12, 0.07, 0.07, 0.6),
]


def phantom(side: int) -> np.ndarray:
    y, x = (np.indices((side, side)) + 0.5) * 2 / side - 1
    return np.sum([d * (np.hypot((x - u) / a, (y - v) / b) <= 1) for u, v, a, b, d in ELLIPSES], 0)


def parallel_beams(side: int, views: int) -> scipy.sparse.csr_array:
    """One row for each detector bin of each view. A pixel is shared by its two nearest bins."""
    y, x = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    angles = np.pi * (np.arange(views)[:, None] + 0.5) / views
    position = x * np.cos(angles) + y * np.sin(angles) + side * (1 + 2 * np.arange(views)[:, None])
    below, share = np.divmod(position.ravel(), 1)
    rows, columns = np.r_[below, below + 1].astype(int), np.tile(np.arange(side**2), 2 * views)
    matrix = scipy.sparse.csr_array((np.r_[1 - share, share], (rows, columns)))
    return matrix[matrix.sum(1) > 0]


def reconstruct(experiment: Experiment) -> None:
    side, views, sweeps = (24, 8, 50) if experiment.quick else (96, 12, 1000)
    truth, matrix = phantom(side).ravel(), parallel_beams(side, views)
    data = sfp.Constraint(sfp.Point(matrix @ truth), matrix, name="data")
    problem, variation = sfp.Problem(data, sfp.NonNegative()), sfp.TotalVariation((side, side))
    art = sfp.StringAveraging()
    solvers = {"ART": art, "ART + TV": sfp.Superiorized(art, variation, 0.998, perturbations=5)}

    images, rows = {"phantom": truth}, [("phantom", 0.0, float(variation(truth)), 0.0)]
    for name, solver in solvers.items():
        log_dir = experiment.log_dir(name)
        result = sfp.solve(problem, np.zeros(side**2), solver, max_iter=sweeps, log_dir=log_dir)
        images[name] = result.x.numpy()
        error = np.linalg.norm(images[name] - truth) / np.linalg.norm(truth)
        rows.append((name, result.violation, float(variation(result.x)), error))
    title = f"{side**2} pixels from {matrix.shape[0]} rays in {views} views, {sweeps} sweeps"
    experiment.table(title, ["image", "residual", "total variation", "relative error"], rows)

    figure = Figure((7.5, 2.7), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axes.imshow(image.reshape(side, side), "gray", vmin=0, vmax=1, interpolation="nearest")
        axes.set(title=name, xticks=[], yticks=[])
    experiment.save(figure, "reconstruction")


if __name__ == "__main__":
    main("tomography", __doc__, [reconstruct])
