import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn
from torchsfp.linalg.convert import as_matrix
from torchsfp.problem.binding import bind
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.fusing import Fusion


def mixed(seed):
    whole = as_matrix(scipy.sparse.csr_array(randn(30, 6, seed=seed).relu().numpy()))
    first, second = (sfp.Linear(whole.rows(torch.arange(a, a + 18))) for a in (0, 12))
    return sfp.Problem(
        [
            sfp.Constraint(sfp.Ball(0.0, 0.5), torch.sin, 2.0),
            sfp.Constraint(sfp.PercentViolation(upper=0.1, fraction=0.2), first),
            sfp.Constraint(sfp.Point([1.0]), randn(1, 6, seed=1), 7.0),
            sfp.Constraint(sfp.Box(randn(18) - 1, 9.0), first, 0.3),
            sfp.Constraint(sfp.PercentViolation(lower=0.4, count=3), second, 5.0),
            sfp.Constraint(sfp.Box(upper=0.0), randn(2, 6, seed=2)),
            sfp.Constraint(sfp.Ball(0.0, 0.1), randn(3, 6, seed=3)),
        ]
    )


@given(seed=st.integers(0, 10**6))
def test_the_proximity_and_its_gradient_stay(seed):
    problem, x = mixed(seed), randn(6, seed=seed + 1)
    fusion = Fusion(bound := bind(problem, x), x)
    fused = Evaluation(fusion.scaled(bound), x)
    assert (len(fused.problem.terms), len(fusion.rows.parts)) == (3, 2)
    assert_close(fused.proximity, problem(x))
    assert_close(fused.gradient, torch.func.grad(problem)(x))


def test_scaled_rows_are_weighed_by_the_squares():
    matrix, x, scales = randn(8, 3), randn(3, seed=1), randn(8, seed=2).exp()
    problem = sfp.Problem(sfp.Constraint(sfp.Box(-0.1, 0.2), matrix))
    bound = bind(problem, x)
    scaled = Evaluation(Fusion(bound, x).scaled(bound, scales), x)
    excess = matrix @ x - (matrix @ x).clamp(-0.1, 0.2)
    assert_close(scaled.proximity, (scales * excess).square().sum() / 2)
