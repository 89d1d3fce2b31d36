"""`minimize` on unknowns and images that are not flat."""

import cvxpy
import numpy as np
import pytest
import torch
from torch import nn

import torchsfp as sfp
from tests.helpers import assert_close, randn, solve_cvxpy, tensor


def test_multipliers_have_the_form_of_each_image():
    far = {"image": randn(2, 3), "wave": randn(2, seed=1) * (1 + 2j), "gain": tensor(3.0)}

    def distance(p):
        return (
            sum(((p[name] - far[name]) * (p[name] - far[name]).conj()).real.sum() for name in far)
            / 2
        )

    constraints = [
        sfp.Constraint(sfp.Box(upper=0.0), lambda p: p["image"]),
        sfp.Constraint(sfp.Point((1j, 1.0)), lambda p: (p["wave"], p["gain"])),
    ]
    start = {name: torch.zeros_like(value) for name, value in far.items()}
    result = sfp.minimize(distance, sfp.Problem(constraints), start)
    assert result.optimal
    assert_close(result.x["image"], far["image"].clamp(max=0), 1e-5)
    expected = [far["image"].relu(), (far["wave"] - 1j, tensor(2.0))]
    torch.testing.assert_close(result.multipliers, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("form", ["image", "entry", "batch"])
def test_total_variation_reaches_its_optimum(form):
    noisy, variation = randn(5, 6) / 3 + (torch.arange(6) > 2), sfp.TotalVariation((5, 6))
    v = cvxpy.Variable((5, 6))
    down = cvxpy.vstack([v[1:] - v[:-1], np.zeros((1, 6))])
    across = cvxpy.hstack([v[:, 1:] - v[:, :-1], np.zeros((5, 1))])
    lengths = cvxpy.norm(cvxpy.vstack([d.flatten(order="C") for d in (down, across)]), axis=0)
    least = solve_cvxpy(cvxpy.sum(lengths), [cvxpy.norm(v - noisy.numpy(), "fro") <= 1.2])
    near = sfp.Constraint(sfp.Ball(noisy, 1.2))
    if form == "entry":
        result = sfp.minimize(lambda p: variation(p["x"]), sfp.Problem(near), {"x": noisy})
    else:
        start = torch.stack([noisy, 0 * noisy]) if form == "batch" else noisy
        result = sfp.minimize(variation, sfp.Problem(near, shape=(5, 6)), start)
        assert result.x.shape == result.multipliers[0].shape == start.shape
    assert torch.as_tensor(result.optimal).all()
    assert np.asarray(result.objective) == pytest.approx(least, rel=1e-4)


def test_complex_basis_pursuit_finds_the_sparse_vector():
    truth = torch.zeros(24, dtype=torch.complex128)
    truth[3], truth[17] = 1 + 2j, -1j
    some_frequencies = sfp.Linear(lambda z: torch.fft.fft(z)[[0, 1, 3, 4, 7, 9, 12, 14, 19, 22]])
    problem = sfp.Problem(sfp.Constraint(sfp.Point(some_frequencies(truth)), some_frequencies))
    result = sfp.minimize(lambda z: z.abs().sum(), problem, 0 * truth)
    assert result.optimal
    torch.testing.assert_close(result.x, truth, atol=1e-4, rtol=0)


def test_a_module_of_least_norm_and_its_gradient():
    layer, inputs = nn.Linear(4, 1, bias=False).double(), randn(2, 4)
    wanted = randn(2, 1, seed=1).requires_grad_()
    problem = sfp.Problem(sfp.Constraint(sfp.Point(wanted), lambda m: m(inputs)))
    result = sfp.minimize(lambda m: m.weight.square().sum(), problem, layer, differentiable=True)
    inverse = torch.linalg.pinv(inputs)
    assert_close(result.x["weight"].T, inverse @ wanted, 1e-5)
    result.x["weight"].sum().backward()
    assert_close(wanted.grad[:, 0], inverse.sum(0), 1e-5)


def test_a_checkpoint_resumes_and_callbacks_see_the_form(tmp_path):
    seen, problem = [], sfp.Problem(sfp.Constraint(sfp.Ball()))
    arguments = (lambda p: p[0].exp().sum() - p[1], problem, (randn(2, 2), tensor(0.0)))
    sfp.minimize(*arguments, max_iter=2, checkpoint=tmp_path / "run.pt")
    resumed = sfp.minimize(
        *arguments, checkpoint=tmp_path / "run.pt", callbacks=[lambda run: seen.append(run.x)]
    )
    torch.testing.assert_close(resumed.x, sfp.minimize(*arguments).x)
    assert resumed.optimal and all(x[0].shape == (2, 2) for x in seen)
