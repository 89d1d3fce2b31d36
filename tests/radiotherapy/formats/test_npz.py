import io
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from tests.radiotherapy.formats.support import assert_same_case, damaged_copies
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.formats import load_case, save_case
from torchsfp.radiotherapy.goals.notation import parse_goals

RANDOM = np.random.default_rng(1)
DENSE = (RANDOM.random((60, 4)) * (RANDOM.random((60, 4)) < 0.3)).astype(np.float32)
CASE = Case(
    DENSE,
    {"PTV": [3, 9], "Lung L/R é #2": range(20), "none": []},
    grid_shape=(3, 4, 5),
    voxel_size_mm=(2.5, 3, 3),
    beam=["90/0", "90/0", "10/5", "0/0"],
    beam_angles={"90/0": (90, 0), "10/5": (10, 5), "0/0": (0, 0)},
    beamlet_position_mm=RANDOM.random((4, 2)),
    fractions=5,
    dose_label="whole-course dose",
    stored_goals=parse_goals(
        "PTV: V95% > 9%, priority 2\nminimize Lung L/R é #2 - PTV: gEUD(3)", prescription=50.4
    ),
    notes=["One.", "Two."],
)


def write(path, **changes):
    matrix = scipy.sparse.csr_array(DENSE)
    arrays = {name: getattr(matrix, name) for name in ("shape", "data", "indices", "indptr")}
    arrays = {"format": "csr", **arrays, **changes}
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})
    return path


@pytest.mark.parametrize("compress", [False, True])
def test_a_saved_case_keeps_everything_and_scipy_opens_it(tmp_path, compress):
    path = tmp_path / "no suffix"
    save_case(CASE, path, compress=compress)
    assert_same_case(load_case(path), CASE)
    assert load_case(path).influence.dtype == np.float32
    np.testing.assert_array_equal(scipy.sparse.load_npz(path).toarray(), DENSE)


def test_a_saved_selection_is_a_case_of_its_own(tmp_path):
    save_case(CASE.select_beams(["10/5"]), tmp_path / "case.npz")
    case = load_case(tmp_path / "case.npz")
    assert (case.original_column_count, case.beam_angles) == (1, {"10/5": (10, 5)})
    assert "1 of the original case's 4 beamlets" in case.notes[-1]


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("world_size", [1, 3, 70])
def test_shards_of_scipys_files_are_even_blocks_of_rows(tmp_path, layout, compressed, world_size):
    path = tmp_path / "case.npz"
    scipy.sparse.save_npz(path, scipy.sparse.coo_array(DENSE).asformat(layout), compressed)
    shards = [load_case(path, shard=(rank, world_size)) for rank in range(world_size)]
    np.testing.assert_array_equal(sum(shard.matrix.toarray() for shard in shards), DENSE)
    voxels = np.concatenate([shard.voxels for shard in shards])
    np.testing.assert_array_equal(voxels, np.flatnonzero(DENSE.any(axis=1)))
    even_share = np.count_nonzero(DENSE) / world_size
    assert all(abs(shard.influence.nnz - even_share) <= DENSE.shape[1] for shard in shards)


def test_a_shard_reads_only_its_block(tmp_path, monkeypatch):
    save_case(Case(np.ones((4000, 100)), {"A": [0]}, beam=[1, 2] * 50), tmp_path / "case.npz")
    sizes = []

    class Counting(io.FileIO):
        def read(self, size=-1):
            sizes.append(len(data := super().read(size)))
            return data

        def readinto(self, buffer):
            sizes.append(super().readinto(buffer))
            return sizes[-1]

    monkeypatch.setattr(Path, "open", lambda path, mode: Counting(path))
    case = load_case(tmp_path / "case.npz", shard=(9, 10), beams=[2])
    assert (case.shape, case.voxels.tolist()) == ((4000, 50), list(range(3600, 4000)))
    assert 0.1 < sum(sizes) / (tmp_path / "case.npz").stat().st_size < 0.12


def test_the_index_pointer_of_a_large_grid_is_never_held_whole(tmp_path):
    starts = np.zeros(20_000_001, dtype=np.int64)
    starts[15_000_000:] = 1
    path = write(tmp_path / "case.npz", shape=(20_000_000, 1), indptr=starts, indices=[0], data=[2])
    tracemalloc.start()
    case = load_case(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert case.voxels.tolist() == [14_999_999]
    assert peak < starts.nbytes / 3


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data": None}, "'data' is missing"),
        ({"format": "dia"}, "csr, csc or coo"),
        ({"shape": (61, 4)}, "62 integers in indptr"),
        ({"shape": (60, 2)}, "column indices include 3"),
        ({"shape": (10**12, 4)}, "past the limit"),
        ({"indptr": np.arange(61)[::-1]}, "never fall"),
        ({"data": [1.0]}, "but data has 1"),
        ({"data": DENSE[DENSE > 0] * np.nan}, "NaN"),
        ({"structures/A": [60]}, "'A' include 60"),
        ({"structures/A": np.array([{}], dtype=object)}, "pickled"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, changes, cause):
    with pytest.raises(ValueError, match=f"case.npz: .*{cause}"):
        load_case(write(tmp_path / "case.npz", **changes))


def test_a_declared_size_is_checked_before_it_is_allocated(tmp_path):
    path = write(tmp_path / "case.npz")
    with zipfile.ZipFile(path, "a") as archive, archive.open("beam.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
        np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="does not hold the 1000000000 values"):
        load_case(path)


def test_other_files_are_refused(tmp_path):
    with pytest.raises(FileNotFoundError):
        load_case(tmp_path / "absent.npz")
    with pytest.raises(ValueError, match="not a case"):
        load_case(__file__)
    with pytest.raises(ValueError, match="rank < world_size"):
        load_case(write(tmp_path / "case.npz"), shard=(2, 2))


@pytest.mark.parametrize("compress", [False, True])
def test_damage_is_refused_or_changes_nothing(tmp_path, compress):
    save_case(CASE, tmp_path / "case.npz", compress=compress)
    for path in damaged_copies(tmp_path / "case.npz", 150):
        try:
            case = load_case(path)
        except ValueError as error:
            assert "\n" not in str(error)
        else:
            assert_same_case(case, CASE)
