"""Algorithms 4 and 5 of Aragón-Artacho et al., against a transcription in NumPy."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs
from torchsfp.solvers.models import dense


def iterates(problem, x0, solver, count):
    path = []
    sfp.solve(problem, x0, solver, tol=0, max_iter=count, callbacks=[lambda r: path.append(r.x)])
    assert len(path) == count + 1
    return torch.stack(path[1:])


def into_ball(v, radius):
    return v * min(1.0, radius / np.linalg.norm(v))


def onto_graph(matrix, x, y):
    z, pair = np.hstack([matrix, -np.eye(len(matrix))]), np.concatenate([x, y])
    return np.split(pair - z.T @ np.linalg.solve(z @ z.T, z @ pair), [len(x)])


def two_sets_in_each_space(matrix):
    """The problem, and the operator (22) for it."""
    dense = scipy.sparse.csr_array(matrix).toarray()
    constraints = [
        sfp.Constraint(sfp.Box(0.1, 1.0)),
        sfp.Constraint(sfp.Box(-0.5, 2.0), matrix),
        sfp.Constraint(sfp.Ball(0.0, 0.8), weight=7.0),
        sfp.Constraint(sfp.Ball(0.0, 0.3), matrix),
    ]

    def operator(x, y):
        return onto_graph(dense, into_ball(x.clip(0.1, 1), 0.8), into_ball(y.clip(-0.5, 2), 0.3))

    return sfp.Problem(constraints), operator


@pytest.mark.parametrize("linear_solver", ["auto", "direct", "woodbury", "cg"])
@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_algorithm_4(shape, storage, linear_solver):
    matrix, x = randn(*shape).numpy(), 3 * randn(shape[1], seed=1).numpy()
    problem, operator = two_sets_in_each_space(storage(matrix))
    y = matrix @ x
    for ours in iterates(problem, x, sfp.ProductSpace(linear_solver), 8):
        x, y = operator(x, y)
        assert_close(ours, x, 1e-7)


def test_two_matrices_act_as_one_stacked_matrix():
    matrix, lower, upper = slabs()
    halves = [slice(0, 5), slice(5, 12)]
    split = sfp.Problem(sfp.Constraint(sfp.Box(lower[k], upper[k]), matrix[k]) for k in halves)
    paths = [
        iterates(problem, randn(5), sfp.ProductSpace(), 5)
        for problem in (split, slab_problem(matrix, lower, upper))
    ]
    assert_close(*paths)


def test_with_a_domain_the_iterate_is_the_projection_of_the_papers():
    matrix, lower, upper = (part.numpy() for part in slabs())
    problem, x = slab_problem(matrix, lower, upper, sfp.Box(0.0, 0.7)), np.zeros(5)
    for ours in iterates(problem, x, sfp.ProductSpace(), 8):
        x, _ = onto_graph(matrix, x.clip(0, 0.7), (matrix @ x).clip(lower, upper))
        assert_close(ours, x.clip(0, 0.7))
    assert x.max() > 0.7


@pytest.mark.parametrize("shape", [(30, 4), (4, 30)])
def test_one_factor_on_the_smaller_side(shape, monkeypatch):
    factored, factor = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda m, **kw: factored.append(m.shape) or factor(m, **kw)
    )
    problem, _ = two_sets_in_each_space(randn(*shape).numpy())
    iterates(problem, randn(shape[1]), sfp.ProductSpace(), 6)
    assert factored == [(4, 4)]


def test_large_sparse_matrix_is_never_factored(monkeypatch):
    monkeypatch.setattr(dense, "damped_cholesky", None)
    matrix = scipy.sparse.diags_array([3.0, -1.0], offsets=[0, 1], shape=(20_000, 20_000)).tocsr()
    result = sfp.solve(slab_problem(matrix, 1.0, 2.0), np.zeros(20_000), sfp.ProductSpace())
    assert result.status == "feasible"
    assert (matrix @ result.x.numpy()).min() > 1 - 1e-8


@pytest.mark.parametrize("on_x", [True, False])
def test_algorithm_5(on_x):
    matrix, x = randn(6, 4).numpy(), 3 * randn(4, seed=1).numpy()
    problem, operator = two_sets_in_each_space(matrix)
    # Each objective is the distance of some entries of the pair (x, y) from a centre.
    parts = [([0, 2], 0.5, None)] * on_x + [([0, 1, 2], -0.3, 1), ([4, 5], 0.2, 1)]
    objectives = [
        sfp.Subvector(lambda v, c=center: ((v - c) ** 2).sum(), indices, of)
        for indices, center, of in parts
    ]
    solver = sfp.Superiorized(sfp.ProductSpace(), objectives, 0.9, 20.0, perturbations=3)

    def offsets(pair):
        return [(at := np.add(i, 0 if of is None else 4), pair[at] - c) for i, c, of in parts]

    def values(pair):
        return np.array([offset @ offset for _, offset in offsets(pair)])

    pair, level = np.concatenate([x, matrix @ x]), -1
    for ours in iterates(problem, x, solver, 8):
        ceilings = values(pair)
        for _ in range(3):
            direction, level = np.zeros(10), level + 1
            for at, offset in offsets(pair):
                direction[at] = -offset / np.linalg.norm(offset)
            while (values(pair + 20 * 0.9**level * direction) > ceilings).any():
                level += 1
            pair = pair + 20 * 0.9**level * direction
        pair = np.concatenate(operator(pair[:4], pair[4:]))
        assert_close(ours, pair[:4], 1e-8)
    assert level > 23  # some steps were refused


def test_section_5_2_converges_to_9_1():
    rotation = np.array([[0.0, -1.0], [1.0, 0.0]])
    sides = [([1.0, 1.0], 10.0), ([-13.0, 3.0], -26.0), ([0.0, -1.0], -1.0)]
    problem = sfp.Problem(
        [sfp.Constraint(sfp.Halfspace(rotation @ a, b), rotation) for a, b in sides]
        + [sfp.Constraint(sfp.Halfspace(a, b)) for a, b in sides]
    )
    objectives = [lambda x: x[1], *(sfp.Subvector(torch.neg, [k], of=0) for k in (0, 1))]
    solver = sfp.Superiorized(sfp.ProductSpace(), objectives, 0.9)
    result = sfp.solve(problem, [8.0, 7.0], solver, tol=1e-5)
    assert result.status == "feasible"
    assert_close(result.x, [9, 1], 1e-4)
    assert_close([result.history[f"objective/{k}"][-1] for k in range(3)], [1, 1, -9], 1e-4)


def test_refusals():
    with pytest.raises(ValueError, match="linear_solver"):
        sfp.ProductSpace("qr")
    bregman = sfp.Constraint(sfp.Point(1.0), divergence=sfp.BetaDivergence(4))
    with pytest.raises(ValueError, match="Euclidean"):
        sfp.solve(sfp.Problem(bregman), [2.0], sfp.ProductSpace())
