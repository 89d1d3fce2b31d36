import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsfp.radiotherapy import Case, GoalError, load_case, load_goals, parse_goals, save_case
from torchsfp.radiotherapy.goals.notation import format_goals


def on_grid(structures, shape=(1, 1, 12), size=(5, 5, 5), **details):
    matrix = np.ones((np.prod(shape), 1))
    return Case(matrix, structures, grid_shape=shape, voxel_size_mm=size, **details)


LINE = on_grid({"A": [4, 5, 6], "B": [6, 7], "C": [0, 7], "All": range(12), "Сердце": [1]})


@pytest.mark.parametrize(
    ("expressions", "rows"),
    [
        (["A + B", "a|b", "A \N{UNION} B", "((B)+(A))"], [4, 5, 6, 7]),
        (["A & B", "A∩B", "A - (A - B)"], [6]),
        (["A + 5 mm", "A+5MM", "A + 0,5 cm", "A + .99cm", "(A) + 5. mm"], [3, 4, 5, 6, 7]),
        (["A - 5 mm", "A-5mm", "A – 0.5 cm", "A + 5 mm - 10 mm"], [5]),
        (["A + 4.9 mm", "A - 4.9 mm", "A + 0 mm"], [4, 5, 6]),
        (["All & (A + 15 mm) - (A + 5 mm)", "A + 15 mm - A + 5 mm"], [1, 2, 8, 9]),
        (["A + B & C", "A + (B & C)"], [4, 5, 6, 7]),
        (["(A + B) & C"], [7]),
        (["A - B + C", "(A - B)+C"], [0, 4, 5, 7]),
        (["A - (B + C)", "A-(B + C)"], [4, 5]),
        (["C + B + 5 mm"], [0, 5, 6, 7, 8]),
        (["(C + B) + 5 mm"], [0, 1, 5, 6, 7, 8]),
        (["All - 10 mm"], list(range(2, 10))),
        (["C + " + "9" * 400 + " cm"], list(range(12))),
        (["A & C", "(A & C) + 5 mm", "A - 1 cm"], []),
    ],
)
def test_spellings_and_precedence(expressions, rows):
    assert [LINE.region(each).tolist() for each in expressions] == [rows] * len(expressions)


ODD = ["A", "B", "A + B", "A & B", "A|B", "(A)", "A + 5mm", "5 mm", "L (1)", "B + C", "A - B", "x)"]


@pytest.mark.parametrize("name", ODD)
def test_a_name_comes_before_any_other_reading(name):
    case = on_grid({each: [row] for row, each in enumerate(ODD)} | {"All": range(12)})
    row = ODD.index(name)
    for expression in (name, name.lower(), f"All & {name}", f"( {name} ) & All"):
        assert case.region(expression).tolist() == [row]
    assert set(range(12)) - set(case.region(f"All - {name}")) == {row}
    assert set(case.region(f"{name} + 0.5 cm")) == {row - 1, row, row + 1} & set(range(12))


def test_a_plain_difference_keeps_its_reading():
    case = on_grid({"A": [0, 1], "B + C": [1], "A - B": [5], "C": [6], "A + 5mm": [9]})
    assert case.region("A - B + C").tolist() == [0]
    assert case.region("(A) + 5mm").tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("(A + B", "never closed"),
        ("A + B)", "closes nothing"),
        ("A +", "missing at the end"),
        ("A & & B", "missing before '& B'"),
        ("(A) (B)", r"missing before '\(B\)'"),
        ("A + 5", "a margin reads like"),
        ("A - 5 in", "a margin reads like"),
        ("A & 5 mm", "a margin reads like"),
        ("(A + Al) & B", "unknown structure 'Al'; did you mean 'All'"),
        ("A + B (2)", r"unknown structure 'B \(2\)'"),
        ("(" * 60 + "A" + ")" * 60, "nested"),
    ],
)
def test_a_bad_expression_is_explained(expression, cause):
    with pytest.raises(ValueError, match=cause):
        LINE.region(expression)


def test_a_margin_needs_the_geometry():
    for details, lacking in [({}, "grid_shape"), ({"grid_shape": (1, 1, 2)}, "voxel_size_mm")]:
        case = Case(np.eye(2), {"A": [0]}, **details)
        with pytest.raises(GoalError, match=f"line 1 .*gives no {lacking}"):
            parse_goals("A + 5 mm: Max < 1 Gy")[0].resolve(case)


TREES = st.recursive(
    st.sampled_from("ABC"),
    lambda tree: (
        st.tuples(tree, st.sampled_from("+|&-"), tree)
        | st.tuples(tree, st.sampled_from("+-"), st.integers(0, 70))
    ),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None, max_examples=400)
@given(
    TREES,
    st.tuples(*[st.integers(1, 5)] * 3),
    st.tuples(*[st.sampled_from([1, 7, 10, 24, 30])] * 3),
    st.integers(0, 999),
)
def test_any_expression_agrees_with_brute_force(tree, shape, tenths, seed):
    """Lengths are whole tenths of a millimetre, so that the distances here are exact."""
    random, grid = np.random.default_rng(seed), set(np.ndindex(shape))
    masks = {
        name: random.random(shape) < p for name, p in zip("ABC", (0.05, 0.5, 0.95), strict=True)
    }
    beyond = [n > 1 for n in shape]
    space = {
        tuple(np.subtract(p, beyond)) for p in np.ndindex(*np.add(shape, 2 * np.array(beyond)))
    }

    def near(points, distance):
        others = np.array(list(points)).reshape(-1, 3)
        return {p for p in grid if ((((others - p) * tenths) ** 2).sum(1) <= distance**2).any()}

    def build(node):
        if isinstance(node, str):
            return node, {p for p in grid if masks[node][p]}
        (text, left), sign = build(node[0]), node[1]
        if isinstance(node[2], int):
            points = near(left, node[2]) if sign == "+" else left - near(space - left, node[2])
            return f"({text} {sign} {node[2] / 10} mm)", points
        other, right = build(node[2])
        return f"({text} {sign} {other})", {"&": left & right, "-": left - right}.get(
            sign, left | right
        )

    text, points = build(tree)
    rows = on_grid(masks, shape, np.array(tenths) / 10).region(text)
    assert rows.tolist() == sorted(np.ravel_multi_index(p, shape) for p in points)


@settings(derandomize=True, deadline=None, max_examples=400)
@given(st.lists(st.sampled_from([*"AB()+-|& 5.,", " - ", "mm", "cm"])).map("".join))
def test_any_text_gives_voxels_or_one_line(text):
    try:
        assert set(LINE.region(text)) <= set(range(12))
    except ValueError as error:
        assert "\n" not in str(error)


def test_a_garbled_name_is_respelt_within_an_expression():
    garbled = "Сердце".encode("cp1251").decode("cp1252")
    (goal,) = parse_goals(f"({garbled} + 5 mm) & all: Max < 1 Gy")
    assert goal.resolve(LINE).region == "(Сердце + 5 mm) & All"


PRESCRIBED = """
    Prescription: 50 Gy
    A: Prescription = 70 Gy
    a+1cm: Prescription = 60 Gy
    A + 5 mm: Min >= 100%
    ((A & B) + 5 mm) - C: Min >= 100%
    maximize A - 5 mm: V100%
    (A + 1 cm) - B: Min >= 100%
    B | A: Min >= 100%
"""


@pytest.mark.parametrize(("named", "first"), [({}, 70), ({"A + 5 mm": [3]}, 50)])
def test_a_region_takes_the_prescription_of_what_it_starts_from(named, first, tmp_path):
    goals = parse_goals(PRESCRIBED)
    assert parse_goals(format_goals(goals)) == goals
    case = on_grid(LINE.structures | named, stored_goals=goals)
    save_case(case, tmp_path / "case.npz")
    for each in (case, load_case(tmp_path / "case.npz")):
        assert [goal.resolve(each).dose for goal in each.stored_goals] == [first, 70, 70, 60, 50]


@pytest.mark.parametrize("form", ["text", "Structure,Goal\n", "Structure;Goal\n", ",", "xlsx"])
def test_expressions_pass_through_goal_files(form, tmp_path):
    rows = [["A | B", "Max < 5 Gy"], ["(A + 0.5 cm) & B", "maximize V2Gy[cc]"]]
    text, path = "\n".join(map(": ".join, rows)), tmp_path / "goals"
    if form == "xlsx":
        book = pytest.importorskip("openpyxl").Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    elif form == "text":
        path.write_text(text)
    else:
        path.write_text(form.strip(",") + "\n".join(map((";" if ";" in form else ",").join, rows)))
    assert load_goals(path) == parse_goals(text)
