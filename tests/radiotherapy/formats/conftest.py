import os
from pathlib import Path

import pytest


@pytest.fixture
def real_files():
    """The folder of files that matRad, pyRadPlan, CORT and MATLAB wrote."""
    folder = os.environ.get("TORCHSFP_TEST_FILES")
    if not folder:
        pytest.skip("TORCHSFP_TEST_FILES is not set")
    return Path(folder)
