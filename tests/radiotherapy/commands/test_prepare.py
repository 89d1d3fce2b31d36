"""What `torchsfp prepare` says before it needs the dose engine."""

import sys
from pathlib import Path

import pytest

from torchsfp.cli import main


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "pip install '.[pyradplan]'"),
        (["--out", "old.npz"], "add --overwrite"),
        (["--out", "."], "is a folder"),
        (["--out", "old.npz/case.npz"], "cannot be written"),
        (["--beams", "0"], "at least 1"),
        (["--beams", "0,360"], "none twice"),
        (["--voxel-mm", "nan"], "voxel size"),
    ],
)
def test_it_says_what_is_wrong(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "pyRadPlan", None)
    Path("old.npz").write_text("mine")
    assert main(["prepare", "dicom", "--target", "PTV", "--out", "case.npz", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert Path("old.npz").read_text() == "mine"
