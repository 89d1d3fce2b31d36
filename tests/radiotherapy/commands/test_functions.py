import json
from pathlib import Path

import numpy as np
import pytest

from tests.linalg.test_sharded import ENVIRONMENT
from tests.radiotherapy.phantom import uncertain_phantom
from torchsfp.cli import main
from torchsfp.radiotherapy import McNamara, evaluate, save_case
from torchsfp.radiotherapy.report import figures

CASE = uncertain_phantom(fractions=None)
GOALS = "PTV: D95% >= 50 Gy, robust\nCord: Mean(3)[EQD2Gy] <= 25\nCord: Top <= 40"
FILES = ["case.npz", "--goals", "goals.txt"]
MINE = """
metrics = {"Top": lambda dose: dose.pow(4).mean().pow(0.25)}

def dose_model(dose, let_dose):
    return dose + 0.04 * let_dose
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "figures", lambda *plans: {})
    for name in ("PYTHONPATH", "GLOO_SOCKET_IFNAME"):
        monkeypatch.setenv(name, ENVIRONMENT[name])
    save_case(CASE, "case.npz")
    Path("goals.txt").write_text(GOALS)
    Path("mine.py").write_text(MINE)


@pytest.mark.parametrize("ranks", ["1", "2"])
def test_a_plan_with_all_of_it(ranks, capfd):
    options = f"--functions mine.py --fractions 25 --min-spot 2 --out run --ranks {ranks}"
    options += " --no-spare" * (ranks == "2")
    assert main(["plan", *FILES, *options.split()]) == 0
    weights, (out, err) = np.load("run/weights.npy"), capfd.readouterr()
    assert "Worst scenario" in out and "All doses here are the modelled dose" in out and not err
    assert weights[weights > 0].min() >= 2
    doses = np.array([matrix @ weights for matrix in [CASE.matrix, *CASE.scenarios.values()]])
    doses += 0.04 * (CASE.quantities["let_dose"] @ weights)
    coldest = np.sort(doses.min(0)[CASE.structures["PTV"]])
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["goals"][0]["value"] == pytest.approx(coldest[len(coldest) // 20])


def test_a_ready_model_is_evaluated(capsys):
    np.save("w.npy", np.full(72, 5.0))
    Path("goals.txt").write_text(goal := "PTV: Min >= 1 Gy")
    options = "--weights w.npy --dose-model mcnamara --alpha-beta 2 --fractions 25"
    assert main(["evaluate", *FILES, *options.split()]) == 0
    expected = evaluate(CASE, goal, np.load("w.npy"), dose_model=McNamara(2), fractions=25)
    out = capsys.readouterr().out
    assert f"{expected.goals[0].value:.2f} Gy" in out and "McNamara, α/β = 2 Gy" in out
    assert main(["inspect", "case.npz"]) == 0
    assert "x+, x-, y+, y-" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "source", "cause"),
    [
        ("--functions mine.py", MINE, "add --fractions N"),
        ("--fractions 25", MINE, "unknown metric 'Top'"),
        ("--functions mine.py", "x = 1\n1 / 0", "mine.py, line 2 raised ZeroDivisionError"),
        ("--functions mine.py", "def f(", "raised SyntaxError"),
        ("--functions mine.py", "x = 1", "nothing in mine.py is used"),
        ("--functions none.py", "", "none.py"),
        ("--dose-model os.system", "", "unknown dose model"),
        ("--dose-model eqd2", "", "needs --alpha-beta"),
        ("--alpha-beta 3", "", "only for --dose-model"),
    ],
)
def test_bad_input_gets_one_line_and_no_folder(options, source, cause, capsys):
    Path("mine.py").write_text(source)
    assert main(["plan", *FILES, "--out", "run", *options.split()]) == 2
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1 and not Path("run").exists()
