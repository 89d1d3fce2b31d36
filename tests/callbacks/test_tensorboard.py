import io

import matplotlib.image
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchsfp as sfp
from tests.helpers import randn


def read(folder):
    return EventAccumulator(str(folder), {"images": 0, "scalars": 0}).Reload()


def pixels(event):
    return matplotlib.image.imread(io.BytesIO(event.encoded_image_string))


@pytest.mark.parametrize("start", [torch.zeros(4, 5), torch.zeros(2, 4, 5)], ids=["one", "batch"])
def test_an_image_is_shown_as_it_develops(start, tmp_path):
    wanted = torch.arange(20.0).reshape(4, 5)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(wanted)), shape=(4, 5))
    sfp.solve(problem, start, sfp.CQ(0.5), max_iter=9, log_dir=tmp_path)
    images = read(tmp_path).Images("x")
    assert [event.step for event in images] == [0, 1, 2, 4, 8, 10]
    np.testing.assert_allclose(pixels(images[-1])[..., 0], wanted / 19, atol=0.005)


def test_which_entries_are_pictures(tmp_path):
    start = {
        "colour": randn(3, 4, 5), "volume": randn(6, 4, 5), "wave": randn(1, 4, 5) * 1j,
        "column": randn(4, 1), "gain": 1.0, "net": torch.nn.Linear(4, 5).double(),
    }  # fmt: skip
    sfp.solve(sfp.Problem(sfp.Constraint(sfp.Ball())), start, log_dir=tmp_path)
    events = read(tmp_path)
    names = events.Tags()["images"]
    assert set(names) == {"x/colour", "x/volume", "x/wave/magnitude", "x/wave/phase"}
    assert {pixels(events.Images(name)[-1]).shape for name in names} == {(4, 5, 3)}


@pytest.mark.parametrize("method", ["multipliers", "level-set"])
def test_the_hparams_of_a_minimization_are_those_of_the_whole(method, tmp_path):
    problem = sfp.Problem(sfp.Constraint(sfp.Ball()), shape=(2, 2))
    result = sfp.minimize(torch.sum, problem, randn(2, 2), method=method, log_dir=tmp_path)
    events = read(tmp_path)
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(content).hparams
    assert settings["status"].string_value == "feasible" and settings["unknowns"].number_value == 4
    for name in ("objective", "iterations", "violation", "elapsed"):
        assert settings[f"final/{name}"].number_value == pytest.approx(getattr(result, name))
    assert all(len(events.Scalars(tag)) > 1 for tag in ("proximity", "violation"))
    assert not any(tag.startswith("final") for tag in events.Tags()["scalars"])
    assert events.Images("x")
