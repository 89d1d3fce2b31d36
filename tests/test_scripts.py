import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PATHS = os.pathsep.join([str(ROOT), str(ROOT / "scripts")])


@pytest.mark.parametrize(
    "script",
    ["xu", "brooke", "bonacker", "aragon_artacho", "tomography", "learn_map", "benchmarks"],
)
def test_a_quick_run_gives_its_tables(script, tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", script, "--quick", "--out", tmp_path],
        env={**os.environ, "PYTHONPATH": PATHS}, capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    tables = [path.read_text("utf-8") for path in tmp_path.glob("*/tables.md")]
    assert tables
    assert not any("| nan" in table for table in tables)
    assert script == "benchmarks" or list(tmp_path.glob("*/*.png"))


def test_the_benchmark_compares_a_device_with_the_cpu(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks", "--quick", "--device", "cpu", "--out", tmp_path],
        env={**os.environ, "PYTHONPATH": PATHS}, capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("| met |") == 2
    assert all(path.name.startswith("device_") for path in tmp_path.iterdir())
