"""The CT's grid and another plan, as the command shows them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from tests.radiotherapy.dicom_files import X, Y, Z, inside, ramp, ramp_case, write_dose
from torchsfp.cli import main
from torchsfp.radiotherapy import Case, evaluate, load_goals, parse_goals, save_case, save_run
from torchsfp.radiotherapy.commands import subcommands
from torchsfp.radiotherapy.outcome.comparison import Comparison
from torchsfp.radiotherapy.report import figures
from torchsfp.radiotherapy.report.dvh import dvh_figure
from torchsfp.radiotherapy.report.page import write_report

FINE = ramp(*np.meshgrid(Z, Y, X, indexing="ij"))
GOALS = "PTV: Max <= 52.5 Gy\nRing: Mean <= 45 Gy\nSkin - PTV: V45Gy <= 20 cc"
EVALUATE = ["evaluate", "case.npz", "--goals", "goals.txt", "--weights", "w.npy", "--out", "run"]


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "figures", lambda *plans: {})
    case = ramp_case(tmp_path / "dicom")
    save_case(case, "case.npz")
    Path("goals.txt").write_text(GOALS)
    np.save("w.npy", [1.0])
    return case


def text_of(page):
    return " ".join(re.sub("<[^>]*>", " ", Path(page).read_text("utf-8")).split())


def test_goals_are_judged_on_the_cts_grid_too(case, capsys):
    assert main(EVALUATE) == 1
    hot = ((FINE >= 45 + 1e-9) & inside("Skin") & ~inside("PTV")).sum() * 0.0075
    expected = [FINE[inside("PTV")].max(), FINE[inside("Ring")].mean(), pytest.approx(hot, 0.01)]
    found = json.loads(Path("run/comparison.json").read_text())
    assert [goal["value"] for goal in found["on_ct"]] == pytest.approx(expected)
    assert found["reference"] is None
    for text in (capsys.readouterr().out, text_of("run/report.html")):
        assert "1 verdict differs" in text
        assert "is met (51.90 Gy) on the dose grid, but not met (52.60 Gy) on the CT" in text


def test_the_air_does_not_make_the_skin_cold(case):
    in_skin = np.isin(np.arange(case.shape[0]), case.structures["Skin"])
    where = {name: getattr(case, name) for name in ("grid_shape", "voxel_size_mm", "origin_mm")}
    even = Case(2.0 * in_skin[:, None], case.structures, anatomy=case.anatomy, **where)
    (verdict,) = Comparison(evaluate(even, "Skin: Min >= 1 Gy", [1])).on_ct
    assert verdict.value == pytest.approx(2)


def test_a_goal_that_the_ct_cannot_judge_is_counted(case):
    case.structures["Mine"] = case.structures["PTV"]
    comparison = Comparison(evaluate(case, "Mine: Max <= 60 Gy", [1]))
    assert (comparison.on_ct, comparison.disagreements) == ((None,), [])


def test_a_reference_joins_the_tables(case, capsys):
    write_dose(Path("other.dcm"), DoseGridScaling=0.0005)
    main([*EVALUATE, "--reference", "other.dcm"])
    found = json.loads(Path("run/comparison.json").read_text())["reference"]
    assert [goal["met"] for goal in found] == [True] * 3
    assert "25.95 Gy, met" in capsys.readouterr().out
    page, doses = text_of("run/report.html"), (case.matrix @ [0.5])[case.structures["Ring"]]
    assert "25.95 Gy, met" in page
    assert f"reference plan {doses.min():.2f} Gy {doses.mean():.2f} Gy" in page


def test_a_bad_reference_is_refused_before_planning(case, capsys):
    assert main(["plan", *EVALUATE[1:4], "--out", "run", "--reference", "w.npy"]) == 2
    assert "must have the shape" in capsys.readouterr().err
    assert not Path("run").exists()


def test_a_reference_is_dashed_in_the_dvh():
    outcome = evaluate(Case(np.eye(2), {"A": [0, 1]}), "A: Max <= 9 Gy", [1, 2])
    figure = dvh_figure(outcome, Comparison(outcome, np.array([0, 20.0])).reference)
    (line,) = (each for each in figure.axes[0].lines if each.get_linestyle() == "--")
    assert np.interp([0, 10, 21], *line.get_data()).tolist() == [100, 50, 0]
    assert "reference plan" in [text.get_text() for text in figure.legends[0].get_texts()]


def test_no_dose_outlives_its_weights(case):
    save_run(evaluate(case, GOALS, [1]), "run")
    assert len(list(Path("run").glob("*.dcm"))) == 2
    Path("run/rtdose.dcm").write_text("the clinic's")
    save_run(evaluate(Case(np.eye(1), {"A": [0]}), "A: Max <= 1 Gy", [1]), "run")
    assert [path.name for path in Path("run").glob("*.dcm")] == ["rtdose.dcm"]
    assert not Path("run/comparison.json").exists()


def test_the_weights_are_saved_before_anything_is_computed(case, monkeypatch):
    saved = []
    monkeypatch.setattr(subcommands, "as_text", lambda _: saved.append(np.load("run/weights.npy")))
    main(EVALUATE)
    assert saved == [[1]]


def test_the_page_has_variations_indices_and_each_objectives_unit(tmp_path):
    case = Case(np.eye(4), {"A": range(4)}, voxel_size_mm=10)
    Path(tmp_path / "goals.csv").write_text(
        "Structure ID,DVH Objective,Evaluator,Variation\nA,Max[Gy],<=3,5\nA,CN3Gy,>=0.4,"
    )
    goals = [*load_goals(tmp_path / "goals.csv"), *parse_goals("minimize A: V2Gy")]
    write_report(evaluate(case, goals, [1, 2, 3, 4]), tmp_path / "page.html", {})
    page = text_of(tmp_path / "page.html")
    assert "3 Gy 5 Gy 4.00 Gy variation 1.00 Gy" in page
    assert "(evaluated only) 0.50 met" in page
    assert "minimize A: V2Gy 75.00%" in page
