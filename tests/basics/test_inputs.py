import numpy as np
import pytest
import torch

import torchsfp as sfp
from torchsfp import applications, radiotherapy

MASKED = np.ma.masked_equal([0.0, 1, -999, 3, 4], -999)
DESIGN = np.c_[np.ones(5), np.arange(5)]
PROBLEM = sfp.Problem(sfp.Constraint(sfp.Point(0.0)))


@pytest.mark.parametrize(
    "use",
    [
        lambda: applications.regression(DESIGN, MASKED),
        lambda: applications.regression(np.ma.column_stack([MASKED, MASKED]), np.ones(5)),
        lambda: applications.quadratic_program(np.eye(5), MASKED),
        lambda: sfp.Point([MASKED, MASKED]),
        lambda: sfp.Box([0.0, np.ma.masked]),
        lambda: sfp.Constraint(sfp.Point(0.0), weight=np.ma.masked),
        lambda: sfp.solve(PROBLEM, MASKED),
        lambda: sfp.TotalVariation(5)(MASKED),
        lambda: radiotherapy.Case(abs(MASKED[:, None]), {"T": [0]}),
        lambda: radiotherapy.Case(DESIGN, {"T": MASKED > 0}),
        lambda: radiotherapy.evaluate(
            radiotherapy.Case(np.eye(5), {"T": [0]}), "T: Max < 1 Gy", MASKED
        ),
    ],
)
def test_a_mask_is_refused_in_every_input(use):
    with pytest.raises(ValueError, match="masked entries"):
        use()


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_torchs_masks_too():
    with pytest.raises(ValueError, match="masked entries"):
        sfp.Point(torch.masked.masked_tensor(torch.ones(2), torch.tensor([True, False])))


def test_a_masked_array_that_hides_nothing_is_an_array():
    fit = applications.regression(DESIGN, np.ma.masked_equal([0.0, 1, 2, 3, 4], -999))
    assert np.allclose(fit.x.numpy(), [0, 1])
