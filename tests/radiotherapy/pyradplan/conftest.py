import importlib.util

import pytest


@pytest.fixture(autouse=True)
def with_the_extra(tmp_path, monkeypatch):
    if importlib.util.find_spec("pyRadPlan") is None:
        pytest.skip("needs pyRadPlan; run scripts/test --pyradplan")
    monkeypatch.chdir(tmp_path)
