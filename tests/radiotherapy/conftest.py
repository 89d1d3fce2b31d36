import os
import tarfile
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_files():
    """The folder of files that other programs wrote."""
    folder = os.environ.get("TORCHSFP_TEST_FILES")
    if not folder:
        pytest.skip("TORCHSFP_TEST_FILES is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def real_dicom(real_files, tmp_path_factory):
    """Unpacks a patient's folder by its name."""

    def unpacked(name):
        folder = tmp_path_factory.getbasetemp() / "dicom"
        if not (folder / name).exists():
            with tarfile.open(real_files / "dicom" / f"{name}.tar.xz") as archive:
                archive.extractall(folder, filter="data")
        return folder / name

    return unpacked
