import numpy as np

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.commands.describe import describe
from torchsfp.radiotherapy.goals.notation import parse_goals


def test_everything_known_is_listed():
    case = Case(
        np.eye(6, 3),
        {"PTV": [1, 2, 5]},
        grid_shape=(1, 2, 3),
        voxel_size_mm=(20, 10, 2.5),
        beam=[4, 4, 7],
        beam_angles={4: (72.5, 0)},
        stored_goals=parse_goals("PTV: Min >= 5 Gy, priority 2"),
        notes=["A note."],
    )
    lines = [" ".join(line.split()) for line in describe(case).splitlines()]
    assert set(lines) >= {
        "Matrix 6 voxels x 3 beamlets",
        "Grid (z, y, x) 1 x 2 x 3 voxels",
        "Voxel (z, y, x) 20 x 10 x 2.5 mm",
        "PTV 3 1.50 2",
        "4 2 72.5 0",
        "7 1 - -",
        "PTV: Min >= 5 Gy, priority 2",
        "A note.",
    }
    assert "Selected from     3 beamlets" in describe(case.select_beams([7]))


def test_a_bare_case_says_what_it_lacks():
    text = describe(Case(np.eye(2), {}))
    assert (text.count("not given"), text.count("none")) == (2, 4)


def test_names_cannot_steer_the_terminal():
    assert "\\x1b[2J" in describe(Case(np.eye(2), {"\x1b[2J": [0]}))
