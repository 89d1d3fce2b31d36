"""Write test files as MATLAB does, and damage them."""

import itertools

import h5py
import numpy as np
import scipy.io
import scipy.sparse

_NUMBERS = itertools.count()  # names for the targets of references


def cell(*items, shape=None):
    array = np.fromiter(items, dtype=object, count=len(items))
    return array.reshape(shape or (1, len(items)))


def save_mat(path, variables, version="7"):
    if version != "7.3":
        scipy.io.savemat(path, variables, do_compression=version == "7", long_field_names=True)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, value in variables.items():
            _write(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _write(parent, name, value):
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        value = "".join(value.ravel())
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        value = {field: value[field].item() for field in value.dtype.names}
    if isinstance(value, dict):
        node, kind = parent.create_group(name), "struct"
        for field, item in value.items():
            _write(node, field, item)
    elif scipy.sparse.issparse(value):
        node, kind, matrix = parent.create_group(name), "double", value.tocsc()
        node.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
        node["jc"] = matrix.indptr.astype(np.uint64)
        if matrix.nnz:
            node["ir"] = matrix.indices.astype(np.uint64)
            node.create_dataset("data", data=matrix.data, compression="gzip")
    elif np.size(value) == 0 or (isinstance(value, str) and not value):
        node, kind = parent.create_dataset(name, data=np.zeros(2, np.uint64)), "double"
        node.attrs["MATLAB_empty"] = np.uint8(1)
    elif isinstance(value, str):
        codes = np.frombuffer(value.encode("utf-16-le"), np.uint16)
        node, kind = parent.create_dataset(name, data=codes[:, None]), "char"
    elif (array := np.atleast_2d(value)).dtype.names:
        node, kind = parent.create_group(name), "struct"
        for field in array.dtype.names:
            _write_references(node, field, array[field])
    elif array.dtype == object:
        node, kind = _write_references(parent, name, array), "cell"
    else:
        node, kind = parent.create_dataset(name, data=array.T.astype(float)), "double"
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _write_references(parent, name, items):
    pool = parent.file["#refs#"]
    references = [_write(pool, str(next(_NUMBERS)), item).ref for item in items.T.flat]
    data = np.array(references, dtype=h5py.ref_dtype).reshape(items.T.shape)
    return parent.create_dataset(name, data=data)


def damaged_copies(path, count):
    """Rewrite a file again and again, cut off or with a few bytes changed."""
    whole, random = path.read_bytes(), np.random.default_rng(0)
    for attempt in range(count):
        data = np.frombuffer(whole, np.uint8).copy()
        if attempt % 4:
            data[random.integers(len(data), size=3)] = random.integers(256, size=3)
        else:
            data = data[: random.integers(len(data))]
        path.write_bytes(data.tobytes())
        yield path


def assert_same_case(case, other):
    assert (case.matrix != other.matrix).nnz == 0
    assert list(case.structures) == list(other.structures)
    for name, rows in case.structures.items():
        np.testing.assert_array_equal(rows, other.structures[name])
    for name in ("beam", "beamlet_position_mm", "grid_shape", "voxel_size_mm"):
        np.testing.assert_array_equal(getattr(case, name), getattr(other, name))
    for name in (
        "beam_angles",
        "fractions",
        "dose_label",
        "stored_goals",
        "stored_problem",
        "notes",
    ):
        assert getattr(case, name) == getattr(other, name)
