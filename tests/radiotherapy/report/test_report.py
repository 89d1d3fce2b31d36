import base64
import tracemalloc
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsfp.radiotherapy import Case, evaluate
from torchsfp.radiotherapy.outcome.outcome import Conflict
from torchsfp.radiotherapy.report.dose_slice import slice_figure
from torchsfp.radiotherapy.report.dvh import dvh_figure
from torchsfp.radiotherapy.report.figures import figures
from torchsfp.radiotherapy.report.page import write_report

pytestmark = pytest.mark.filterwarnings("error")

GRID = (3, 4, 5)
MATRIX = np.random.default_rng(0).random((60, 4)) * (np.arange(60) % 7 > 0)[:, None]
WEIGHTS = np.array([1.0, 2.0, 3.0, 4.0])
DOSE = (MATRIX @ WEIGHTS).reshape(GRID)
TARGET = np.zeros(GRID, bool)
TARGET[2, 1, 3:5] = True
GOALS = "PTV: D95% >= 20 Gy, priority 1\nBody - PTV: Max <= 15 Gy\nminimize Body: Mean"


@pytest.fixture(scope="module")
def outcome():
    case = Case(
        MATRIX,
        {"PTV": TARGET, "Body": range(60)},
        grid_shape=GRID,
        voxel_size_mm=(5, 3, 2),
        beam=[7, 7, 7, 9],
        beamlet_position_mm=[[0, 0], [5, 0], [5, 10], [0, 0]],
        dose_label="whole-course dose",
        notes=["A note on the case."],
    )
    outcome = evaluate(case, GOALS, WEIGHTS)
    first, second = (verdict.text for verdict in outcome.goals)
    return replace(
        outcome,
        method="lbfgs",
        history={"time": np.arange(3.0), f"shortfall/{first}": np.array([20, np.nan, 14])},
        conflicts=(Conflict(first, (second,)),),
        smoothing={"before": 8.0, "after": 5.0},
        notes=("A note on the plan.",),
    )


class Page(HTMLParser):
    def __init__(self, outcome, folder, drawn):
        super().__init__()
        self.tags, self.texts = [], []
        write_report(outcome, folder / "report.html", drawn)
        self.feed((folder / "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def legend_texts(figure):
    return [label.get_text() for label in figure.legends[0].get_texts()]


def test_only_the_figures_that_have_data_are_drawn(outcome):
    assert list(figures(outcome)) == ["dvh", "slice", "fluence", "convergence"]
    assert list(figures(evaluate(Case(MATRIX, {"A": [1]}), "A: Max < 1 Gy", WEIGHTS))) == ["dvh"]


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.lists(st.floats(0, 80) | st.sampled_from([0.0, 20.0]), min_size=1, max_size=40))
def test_the_dvh_is_the_share_at_or_above_each_dose(doses):
    doses = np.array(doses)
    case = Case(doses[:, None], {"A": np.arange(len(doses))})
    curve = dvh_figure(evaluate(case, "A: V20Gy <= 50%", [1.0])).axes[0].lines[0]
    levels, percent = curve.get_data()
    np.testing.assert_allclose(percent, 100 * (doses >= levels[:, None]).mean(1), atol=1e-12)
    assert (percent[0], percent[-1]) == (100, 0)


def test_the_dvh_has_a_curve_for_each_region_and_marks_each_goal(outcome):
    figure = dvh_figure(outcome)
    assert legend_texts(figure)[:3] == ["PTV", "Body - PTV", "Body"]
    marks = [line for line in figure.axes[0].lines if line.get_gid()]
    assert [(m.get_gid(), m.get_marker(), *m.get_xydata()[0]) for m in marks] == [
        ("missed", "^", 20, 95),
        ("met", "v", 15, 0),
    ]
    respelt = evaluate(outcome.case, "PTV: Max < 99 Gy\nptv: Mean < 99 Gy", WEIGHTS)
    assert legend_texts(dvh_figure(respelt)) == ["PTV", "upper limit", "Mean or gEUD limit"]


def test_the_slice_goes_through_the_target_and_outlines_it_in_mm(outcome):
    axes = slice_figure(outcome).axes[0]
    np.testing.assert_allclose(axes.images[0].get_array().filled(0), DOSE[2])
    assert list(axes.images[0].get_extent()) == [-1, 9, 10.5, -1.5]
    assert axes.get_title() == "Slice 3 of 3, z = 10 mm"
    corners = np.concatenate(axes.collections[0].get_segments())
    assert (corners.min(0).tolist(), corners.max(0).tolist()) == ([5, 1.5], [9, 4.5])


def test_without_a_lower_limit_the_slice_holds_the_hottest_voxel():
    case = Case(MATRIX, {"A": [0]}, grid_shape=GRID)
    axes = slice_figure(evaluate(case, "A: Max < 1 Gy", WEIGHTS)).axes[0]
    assert axes.images[0].get_array().max() == pytest.approx(DOSE.max())
    assert axes.get_xlabel() == "x (voxels)"


def test_memory_does_not_follow_the_grid():
    side = 30_000
    rows = [0, side**2 - 1]
    matrix = scipy.sparse.coo_array(([1.0, 2.0], (rows, [0, 0])), shape=(side**2, 1))
    outcome = evaluate(Case(matrix, {"A": rows}, grid_shape=(1, side, side)), "A: Min>1Gy", [1.0])
    tracemalloc.start()
    try:
        assert "slice" in figures(outcome)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_each_beam_has_a_map_of_its_weights(outcome):
    first, second = figures(outcome)["fluence"].axes[:2]
    assert (first.get_title(), second.get_title()) == ("Beam 7", "Beam 9")
    assert first.images[0].get_array().tolist() == [[1, 2], [None, 3]]
    assert list(first.images[0].get_extent()) == [-2.5, 7.5, -5, 15]
    assert second.images[0].get_array().tolist() == [[4]]
    assert first.images[0].get_clim() == second.images[0].get_clim() == (0, 4)


def test_convergence_shows_the_logged_shortfalls(outcome):
    figure = figures(outcome)["convergence"]
    assert legend_texts(figure) == ["PTV: D95% >= 20 Gy"]
    assert figure.axes[0].lines[0].get_ydata().tolist() == [20, None, 14]


def test_the_page_states_the_outcome_and_needs_nothing_else(outcome, tmp_path):
    page = Page(outcome, tmp_path, figures(outcome))
    lowest = DOSE[TARGET].min()
    row = ["PTV: D95% >= 20 Gy", "1", f"{lowest:.2f} Gy", "not met", f"{20 - lowest:.2f} Gy"]
    start = page.texts.index(row[0])
    assert page.texts[start : start + 5] == row
    assert page.texts.count("Body - PTV: Max <= 15 Gy") == 2  # as a goal, and in the conflict
    text = "\n".join(page.texts)
    for words in (
        outcome.message,
        "not patient care",
        "whole-course dose",
        f"{DOSE.mean():.2f} Gy",
    ):
        assert words in text
    assert {"A note on the case.", "A note on the plan."} <= set(page.texts)
    assert "8 before, 5 after" in text
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 4
    for source in sources:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_a_near_miss_does_not_round_to_its_limit(tmp_path):
    outcome = evaluate(Case([[1.0]], {"A": [0]}), "A: Min >= 50 Gy", [49.9998])
    assert {"49.9998 Gy", "not met", "2.0e-04 Gy"} <= set(Page(outcome, tmp_path, {}).texts)


def test_users_text_stays_text(tmp_path):
    names = ["<script>alert(1)</script>", r"$\bad{$", "_ring", "脊髄", "A&amp;B"]
    case = Case(
        np.ones((5, 1)),
        {name: [row] for row, name in enumerate(names)},
        grid_shape=(1, 1, 5),
        beam=[names[1]],
        beamlet_position_mm=[[0, 0]],
        dose_label=names[0],
        notes=[names[0], "half a pair: \ud800"],
    )
    goals = [f"{name}: Max <= 2 Gy" for name in names]
    history = {f"shortfall/{goal}": np.zeros(1) for goal in goals}
    outcome = replace(evaluate(case, "\n".join(goals), [0.0]), history=history)
    drawn = figures(outcome)
    page = Page(outcome, tmp_path, drawn)
    assert set(goals) <= set(page.texts)
    assert "script" not in {tag for tag, _ in page.tags}
    assert legend_texts(drawn["dvh"])[:3] == legend_texts(drawn["slice"])[:3] == names[:3]
    assert legend_texts(drawn["dvh"])[3] in ("脊髄", r"\u810a\u9ac4")


def test_many_regions_and_beams_leave_room_for_the_axes():
    count = 40
    case = Case(
        np.eye(count),
        {f"A structure with a long name, number {row}": [row] for row in range(count)},
        beam=np.arange(count),
        beamlet_position_mm=np.zeros((count, 2)),
    )
    goals = "\n".join(f"{name}: Max < 1 Gy" for name in case.structures)
    drawn = figures(evaluate(case, goals, np.linspace(0, 2, count)))
    for figure in drawn.values():
        figure.draw_without_rendering()
    dvh = drawn["dvh"]
    assert dvh.axes[0].get_position().height * dvh.get_figheight() > 3
    assert dvh.legends[0].get_window_extent().width < dvh.bbox.width
    assert sum(len(axes.images) for axes in drawn["fluence"].axes) == count
