"""A plan's stages as one run in TensorBoard."""

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.radiotherapy.phantom import GOALS, phantom
from torchsfp.radiotherapy import plan


def test_each_curve_runs_through_all_stages_and_ends_at_the_result(tmp_path):
    outcome = plan(phantom(), GOALS + "minimize Cord: Mean", apertures=12, log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path), {"tensors": 0}).Reload()
    stages = [e.tensor_proto.string_val[0].decode() for e in events.Tensors("stage/text_summary")]
    assert [stage.partition(". ")[2] for stage in stages] == [
        "meeting the goals", "sparing", "minimize Cord: Mean", "sparing", "apertures", "the result"
    ]  # fmt: skip
    ends = {f"goals/{goal.text}": goal.value for goal in outcome.goals}
    ends |= {f"objectives/{text}": value for text, value in outcome.objectives.items()}
    for tag, value in ends.items():
        curve = events.Scalars(tag)
        assert [point.step for point in curve] == list(range(len(events.Scalars("stage"))))
        assert curve[-1].value == pytest.approx(value, rel=1e-6)
    tags = sorted(events.Tags()["scalars"])
    assert tags[0].startswith("goals/")  # TensorBoard opens on the first groups
    assert all(np.isfinite(point.value) for tag in tags for point in events.Scalars(tag))
