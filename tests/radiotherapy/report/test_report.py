import base64
import json
import tracemalloc
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsfp.radiotherapy import Case, evaluate, save_run
from torchsfp.radiotherapy.outcome.outcome import Conflict
from torchsfp.radiotherapy.report.dose_slice import slice_figure
from torchsfp.radiotherapy.report.dvh import dvh_figure
from torchsfp.radiotherapy.report.figures import figures
from torchsfp.radiotherapy.report.page import write_report
from torchsfp.radiotherapy.report.summary import as_json, as_text
from torchsfp.radiotherapy.report.viewer import viewer

pytestmark = pytest.mark.filterwarnings("error")

GRID = (3, 4, 5)
MATRIX = np.random.default_rng(0).random((60, 4)) * (np.arange(60) % 7 > 0)[:, None]
WEIGHTS = np.array([1.0, 2.0, 3.0, 4.0])
DOSE = (MATRIX @ WEIGHTS).reshape(GRID)
TARGET = np.zeros(GRID, bool)
TARGET[2, 1, 3:5] = True
GOALS = "PTV: D95% >= 20 Gy, priority 1\nBody - PTV: Max <= 15 Gy\nminimize Body: Mean"
VIEWERS_SCRIPTS = [{"id": "viewer-data", "type": "application/json"}, {}]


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

    @property
    def scripts(self):
        return [attributes for tag, attributes in self.tags if tag == "script"]

    def row(self, first, length):
        start = self.texts.index(first)
        return self.texts[start + 1 : start + length]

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
    assert axes.get_title() == "Axial 3 of 3\nz = 10 mm"
    corners = np.ma.masked_invalid(axes.lines[0].get_xydata())
    assert (corners.min(0).tolist(), corners.max(0).tolist()) == ([5, 1.5], [9, 4.5])


def test_without_a_lower_limit_the_slice_holds_the_hottest_voxel():
    case = Case(MATRIX, {"A": [0]}, grid_shape=GRID)
    axes = slice_figure(evaluate(case, "A: Max < 1 Gy", WEIGHTS)).axes[0]
    assert axes.images[0].get_array().max() == pytest.approx(DOSE.max())
    assert axes.get_xlabel() == "x (voxels)"


def test_the_other_planes_cross_the_target_with_z_upward(outcome):
    _, coronal, sagittal = slice_figure(outcome).axes[:3]
    np.testing.assert_allclose(coronal.images[0].get_array().filled(0), DOSE[:, 1])
    np.testing.assert_allclose(sagittal.images[0].get_array().filled(0), DOSE[:, :, 3])
    assert (coronal.get_xlim(), coronal.get_ylim()) == ((-1, 9), (-2.5, 12.5))


def test_hot_is_red_and_isodose_lines_lie_at_their_doses():
    ramp = np.tile(np.arange(0.5, 56), 3)  # 1 Gy a voxel, along x
    case = Case(ramp[:, None], {"T": [110]}, grid_shape=(1, 3, 56), voxel_size_mm=2)
    figure = slice_figure(evaluate(case, "T: Min >= 50 Gy", [1.0]))
    cold, hot = figure.axes[0].images[0].to_rgba(np.array([5, 55.5]))[:, :3]
    assert cold[2] > 1.5 * cold[:2].max() and hot[0] > max(0.5, 3 * hot[1:].max())
    (lines,) = figure.axes[0].collections
    assert list(lines.levels) == [15, 25, 35, 45, 50, 55]
    for level, path in zip(lines.levels, lines.get_paths(), strict=True):
        np.testing.assert_allclose(path.vertices[:, 0], 2 * level - 1)
    assert legend_texts(figure)[:3] == ["T", "55 Gy", "50 Gy"]


def test_the_page_has_the_indices_and_the_structures_with_no_goal(tmp_path):
    case = Case([[60.0], [40.0], [55.0], [9.0]], {"T": [0, 1], "Rest": [2, 3], "Void": []})
    page = Page(evaluate(case, "T: Mean >= 50 Gy", [1.0]), tmp_path, {})
    doses = ["40.00 Gy", "60.00 Gy", "60.00 Gy"]
    assert page.row("T", 9) == ["47.5 Gy", "50.0%", *doses, "0.25", "0.33", "1.50"]
    assert page.row("Rest", 5) == ["2 voxels", "9.00 Gy", "32.00 Gy", "55.00 Gy"]
    assert page.row("Void", 5) == ["0 voxels", "–", "–", "–"]
    assert any(text.startswith("Cold spot in T: down to 40.0 Gy") for text in page.texts)
    assert not page.scripts


def test_what_sparing_gained_is_in_the_text_the_summary_the_page_and_the_dvh(outcome, tmp_path):
    assert json.loads(as_json(outcome))["sparing"] is None
    spared = replace(outcome, before_sparing=evaluate(outcome.case, GOALS, 2 * WEIGHTS))
    mean = DOSE[~TARGET].mean()
    assert f"outside the targets from {2 * mean:.1f} to {mean:.1f} Gy." in as_text(spared)
    first = json.loads(as_json(spared))["sparing"][0]
    assert (first["measure"], first["after"]) == ("mean_outside", pytest.approx(mean))
    row = Page(spared, tmp_path, {}).row("Mean dose outside the targets", 4)
    assert row == [f"{2 * mean:.2f} Gy", f"{mean:.2f} Gy", "−50%"]
    dashed = [line for line in dvh_figure(spared).axes[0].lines if line.get_linestyle() == "--"]
    assert len(dashed) == 3
    assert dashed[0].get_xdata().max() == pytest.approx(2 * DOSE[TARGET].max())


@pytest.mark.parametrize(("has_objective", "scale"), [(1, 1), (0, 0), (0, 1e-200), (1, 1e30)])
def test_a_plan_with_no_goals_is_reported(outcome, has_objective, scale, tmp_path):
    bare = evaluate(outcome.case, GOALS, scale * WEIGHTS)
    bare = replace(bare, criteria=(), costs=bare.costs * has_objective)
    bare = replace(bare, before_sparing=bare)
    save_run(bare, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["message"] == "There are no goals to meet." in as_text(bare)
    assert summary["goals"] == summary["targets"] == summary["warnings"] == []
    assert (summary["modulation"] is None) == (scale == 0)
    assert len((tmp_path / "goals.csv").read_text("utf-8").splitlines()) == 1
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<h2>Structures" in page and "<h2>Goals" not in page


def test_memory_does_not_follow_the_grid():
    side = 30_000
    rows = [0, side**2 - 1]
    matrix = scipy.sparse.coo_array(([1.0, 2.0], (rows, [0, 0])), shape=(side**2, 1))
    outcome = evaluate(Case(matrix, {"A": rows}, grid_shape=(1, side, side)), "A: Min>1Gy", [1.0])
    tracemalloc.start()
    try:
        assert "slice" in figures(outcome)
        assert viewer(outcome)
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
    assert not {"link", "a", "iframe"} & {tag for tag, _ in page.tags}
    assert page.scripts == VIEWERS_SCRIPTS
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
    assert page.scripts == VIEWERS_SCRIPTS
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


@pytest.mark.parametrize(
    ("grid", "beams", "weight"),
    [((3, 4, 5), 1, 1e-7), ((1, 2, 30), 9, 7e5), ((30, 2, 1), 40, 3e-4), ((60, 1, 1), 3, 1.0)],
)
def test_nothing_is_cut_off_or_under_the_legend(grid, beams, weight):
    case = Case(
        np.eye(60) * 50 / weight,
        {f"Structure {row}": [row] for row in range(beams)},
        grid_shape=grid,
        voxel_size_mm=45.0,
        beam=np.arange(60) % beams,
        beamlet_position_mm=np.c_[np.arange(60) // beams * 5.0 - 120, np.zeros(60)],
    )
    goals = "\n".join(f"{name}: Max < 1 Gy" for name in case.structures)
    for name, figure in figures(evaluate(case, goals, np.linspace(0, weight, 60))).items():
        figure.draw_without_rendering()
        boxes = [axes.get_tightbbox() for axes in figure.axes]
        legends = [legend.get_window_extent() for legend in figure.legends]
        assert all(
            figure.bbox.contains(*corner) for b in boxes + legends for corner in b.corners()
        ), name
        assert not any(box.overlaps(legend) for box in boxes for legend in legends), name
