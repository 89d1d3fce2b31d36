"""The public suites, when they are at hand. The benchmark has their readers."""

import os
import sys
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "scripts"))
from benchmarks import (  # noqa: F401
    nonlinear_models,
    nonlinear_programs,
    suite_files,
    textbook_programs,
)

FOLDER = Path(os.environ.get("TORCHSFP_TEST_FILES", "absent"), "suites")
needs_suites = pytest.mark.skipif(not FOLDER.is_dir(), reason="needs TORCHSFP_TEST_FILES")
