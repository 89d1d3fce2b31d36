import pytest
import torch
from hypothesis import settings

from tests.other_device import other_device
from torchsfp.linalg import threads

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The scripts take longest. At the end they would leave the other workers idle."""
    items.sort(key=lambda item: item.path.name != "test_scripts.py")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture(params=["stand-in", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    """A device that is not the CPU."""
    if request.param == "cuda":
        yield torch.device("cuda", 0)
    else:
        with other_device() as device:
            yield device


@pytest.fixture
def device_path(monkeypatch):
    """Make CPU tensors take the code that tensors on any other device take."""
    monkeypatch.setattr(threads, "CPU_IS_HOST", False)
