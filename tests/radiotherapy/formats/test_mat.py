import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.radiotherapy.formats.support import cell, save_mat
from torchsfp.radiotherapy.formats.errors import reading
from torchsfp.radiotherapy.formats.mat import open_mat
from torchsfp.radiotherapy.formats.mat.values import Opaque, Sparse, elements


def dense(matrix):
    starts, rows, values = matrix.read()
    return scipy.sparse.csc_array((values, rows, starts), shape=matrix.shape).toarray()


def assert_same_value(ours, scipys):
    if scipy.sparse.issparse(scipys):
        np.testing.assert_array_equal(dense(ours), scipys.toarray())
    elif scipys is None or scipys.size == 0:
        assert len(ours) == 0
    elif scipys.dtype.kind == "U":
        assert [row.rstrip() for row in elements(ours)] == [row.rstrip() for row in scipys]
    elif scipys.dtype.names:
        for item, record in zip(elements(ours), scipys.ravel(order="F"), strict=True):
            assert set(item) == set(scipys.dtype.names)
            for name in item:
                assert_same_value(item[name], record[name])
    elif scipys.dtype == object and scipys.flat[0] is not None:
        assert ours.shape == scipys.shape
        for item, other in zip(ours.flat, scipys.flat, strict=True):
            assert_same_value(item, other)
    elif scipys.dtype != object:
        np.testing.assert_array_equal(ours, scipys)


def assert_reads_as_scipy_does(path, reference):
    expected = {k: v for k, v in scipy.io.loadmat(reference).items() if not k.startswith("__")}
    with open_mat(path) as variables:
        assert set(variables) == set(expected)
        for name, value in expected.items():
            assert_same_value(variables[name], value)


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_each_kind_of_value(tmp_path, version):
    records = np.array([[(1.0, "a"), (2.0, "bc")]], dtype=[("x", object), ("name", object)])
    variables = {
        "cube": np.arange(24.0).reshape(2, 3, 4),
        "small": np.uint8(200),
        "text": "Rückenmark ≥",
        "empty": np.zeros((0, 0)),
        "cells": cell(1.0, "two", cell(3.0), {"four": 4.0}, np.ones(2), 6.0, shape=(2, 3)),
        "records": records,
        "sparse": scipy.sparse.csc_array(np.triu(np.arange(12.0).reshape(3, 4))),
        "zeros": scipy.sparse.csc_array((3, 2)),
    }
    reference = save_mat(tmp_path / "reference.mat", variables)
    assert_reads_as_scipy_does(save_mat(tmp_path / "file.mat", variables, version), reference)


def test_files_from_matlab_read_as_scipy_reads_them(real_files):
    paths = [*real_files.glob("matrad/*.mat"), *real_files.glob("cort_tg119/*.mat")]
    assert paths
    for path in paths:
        assert_reads_as_scipy_does(path, path)


def test_big_endian_files(tmp_path):
    array = struct.pack(">8I", 6, 8, 6, 0, 5, 8, 1, 2) + struct.pack(">HH4s", 1, 1, b"w")
    array += struct.pack(">II2d", 9, 16, 1.5, 2.5)
    header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x01\x00MI" + struct.pack(">II", 14, len(array))
    (tmp_path / "file.mat").write_bytes(header + array)
    assert_reads_as_scipy_does(tmp_path / "file.mat", tmp_path / "file.mat")


def test_v73_files_from_matlab(real_files):
    folder = real_files / "mat_containers"
    with open_mat(folder / "v73_sparse.mat") as variables:
        np.testing.assert_array_equal(dense(variables["sparse_eye"]), np.eye(20))
        assert dense(variables["sparse_random"]).tolist() == [[0, 6, 0], [8, 0, 1], [0, 0, 9]]
        assert not dense(variables["sparse_zeros"]).any()
        assert not isinstance(variables["sparse_complex"], Sparse)
    with open_mat(folder / "v73_struct.mat") as variables:
        assert variables["s"]["c"].tolist() == [[1, 2, 3]]
        assert [item["a"].item() for item in elements(variables["s2"])] == [1, 2]
    with open_mat(folder / "v73_empty_cells.mat") as variables:
        assert [len(item) for item in elements(variables["empty_cells"])] == [0, 4, 0]


@pytest.mark.parametrize("version", ["v7", "v73"])
def test_objects_from_matlab_are_opaque(real_files, version):
    path = real_files / "mat_containers" / f"{version}_user_defined_classdefs.mat"
    with open_mat(path) as variables:
        assert variables["obj_handle_2"] == Opaque("TestClasses.HandleClass")


def cyclic(file):
    dataset = file.create_dataset("x", (1, 1), h5py.ref_dtype)
    dataset[0, 0] = dataset.ref


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (cyclic, "nested too deeply"),
        (lambda file: file.update(x=h5py.ExternalLink("other.mat", "x")), "is a link"),
        (lambda file: file.create_dataset("x", (1,), "f8", external="other.bin"), "another file"),
        (lambda file: file.create_dataset("x", (10**9,), "f8", chunks=True), "does not hold"),
        (lambda file: file.create_dataset("x", (10**12,), "f8", chunks=True), "past the limit"),
    ],
)
def test_hdf5_that_matlab_never_writes_is_refused(tmp_path, make, cause):
    path = save_mat(tmp_path / "file.mat", {}, "7.3")
    with h5py.File(path, "r+") as file:
        make(file)
    with pytest.raises(ValueError, match=cause), reading(path), open_mat(path) as variables:
        variables["x"]
