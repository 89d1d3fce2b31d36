import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.radiotherapy.formats.support import damaged_copies
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.formats import load_goals, spreadsheet_text
from torchsfp.radiotherapy.goals.notation import parse_goals

TEXT = "PTV: D95% >= 50.4 Gy\nRückenmark: V20Gy < 30%\n"
HEADER = ["Structure", "Metric", "Sign", "Limit", "Unit"]


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, encoding="utf-8"):
        (tmp_path / "goals").write_bytes(text.encode(encoding))
        return load_goals(tmp_path / "goals")

    return write_and_load


def save_workbook(path, *sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(load, encoding, newline):
    assert load(TEXT.replace("\n", newline), encoding) == parse_goals(TEXT)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Rückenmark", "cp850"), ("Rückenmark", "mac_roman"), ("Płuco", "cp1250"), ("脊髄", "cp932")],
)
def test_a_name_in_another_code_page_finds_its_structure(load, name, encoding):
    (goal,) = load(f"{name}: Max < 5 Gy", encoding)
    criterion = goal.resolve(Case(np.eye(2), {"Pluco": [0], name: [1]}))
    assert (criterion.voxels.tolist(), criterion.text) == ([1], f"{name}: Max < 5 Gy")


def test_a_stray_byte_does_not_hide_a_structure(tmp_path):
    (tmp_path / "goals").write_bytes("minimize Płuco: Mean # ".encode() + b"\xe9")
    (objective,) = load_goals(tmp_path / "goals")
    assert objective.resolve(Case(np.eye(2), {"Płuco": [1]})).text == "minimize Płuco: Mean"


@pytest.mark.parametrize("limit", ["4\u00a0500", "4'500", "4,500.0", "4.500,0"])
def test_thousands_separators_that_leave_no_doubt(load, limit):
    (goal,) = load(f"Structure;Metric;Sign;Limit (cGy)\nCord;Max;<;{limit}")
    assert goal.limit.number == 4500


CELLS = [*HEADER, "Goal", "Priority", "Rx", "PTV", "D95%", "Max < 5 Gy", ">=", "50,4", "Gy", "#"]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.binary() | st.lists(st.sampled_from([*CELLS, *',,;\t"\n\n '])).map("".join).map(str.encode)
)
def test_any_file_gives_goals_or_one_line_that_names_it(tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "any goals"
    path.write_bytes(data)
    try:
        assert load_goals(path)
    except ValueError as error:
        assert str(error).startswith(str(path))
        assert "\n" not in str(error)
        assert data.startswith(b"PK") or "damaged" not in str(error)


@pytest.mark.parametrize(
    "table",
    [
        "Structure,Goal\nPTV,D95% >= 50.4 Gy\nRückenmark,V20Gy < 30%",
        'Goal,ROI,Notes\n"D95% >= 50,4 Gy",PTV,"a, b\nc"\nV20Gy < 30%,Rückenmark,',
        "Goals;;\n;;\nStructure;Metric;Sign;Limit;Unit\nPTV;D95;≥;50,4;Gy\n;;\n"
        "Rückenmark;V20Gy;<;30;%",
        "sep=;\nStructure;Metric;Sign;Limit (Gy)\nPTV;D95%;>=;50,4\nRückenmark;V20Gy;<;30%",
        "Structure ID\tDVH Objective\tEvaluator\nPTV\tD95%[Gy]\t>=50.4\nRückenmark\tV20Gy[%]\t<30",
        "#,Structure,Goal\n#1,PTV,D95% >= 50.4 Gy\n# Core,Max < 1 Gy\n#2,Rückenmark,V20Gy < 30%",
        "PTV,D95%,>=,50.4,Gy\nRückenmark,V20Gy,<,30,%",
        "PTV;D95% >= 50,4 Gy\nRückenmark;V20Gy < 30%",
        'Goal\n"PTV: D95% >= 50,4 Gy"\nRückenmark: V20Gy < 30%',
        '"PTV: D95% >= 50,4 Gy"\nRückenmark: V20Gy < 30%',
        "PTV: D95% >= 50.4 Gy;;\nRückenmark: V20Gy < 30%;;",
        "# structure, goal, priority\nPTV: D95% >= 50,4 Gy\nRückenmark V20Gy < 30%",
        "PTV: D95% >= 50.4 Gy\nStructure,Goal\nRückenmark,V20Gy < 30%",
    ],
)
def test_tables_give_the_goals_of_the_clean_text(load, table):
    assert load(table) == parse_goals(TEXT)


def test_priorities_prescriptions_objectives_and_merged_names(load):
    goals = load(
        "Prescription:;50 Gy\n"
        "Structure;Goal;Priority;Prescription [cGy]\n"
        "Boost;D95% >= 100%;1;7000\n"
        ";Max <= 107%;2,0;\n"
        "Core;Max <= 50%;;\n"
        "Core;minimize Mean;;\n"
    )
    assert goals == parse_goals(
        "Rx: 50 Gy\nBoost: Rx = 70 Gy\nBoost: D95% >= 100%, priority 1\n"
        "Boost: Max <= 107%, priority 2\nCore: Max <= 50%\nminimize Core: Mean"
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("Title\n\nStructure,Goal\nLung,V20 < 30%", "goals, line 4 .*ambiguous"),
        ("Structure,Metric,Sign,Limit (Gy)\nPTV,D95%,>=,50,4", "goals, line 2 .*under no heading"),
        ("Structure,Goal,Per fraction\nPTV,Max < 2 Gy,yes", "goals, line 1 .*unknown heading"),
        ("Structure,Goal,Constraint\nPTV,Max < 2 Gy,Max < 3 Gy", "two columns give the goal"),
        ("Structure,Goal\nPTV,", "line 2 .*no <"),
        ("# nothing", "holds no goals"),
        ("PTV\0: Max < 2 Gy and more", "not a text file"),
    ],
)
def test_an_unclear_table_is_refused(load, table, message):
    with pytest.raises(ValueError, match=message):
        load(table)


def test_an_error_value_does_not_pass_for_a_comment(load):
    assert [goal.region for goal in load("Structure,Goal\n#REF!,Max < 2 Gy")] == ["#REF!"]


def test_a_workbook_with_a_cover_sheet_and_a_percent_format(tmp_path):
    rows = [["Plan goals"], [], HEADER, ["PTV", "D95%", ">=", 50.4, "Gy"]]
    path = tmp_path / "goals.xlsx"
    book = save_workbook(path, [["Cover"]], [*rows, ["Rückenmark", "V20Gy", "<", 0.3, "%"]])
    book.worksheets[-1]["D5"].number_format = "0%"
    book.save(path)
    assert load_goals(path) == parse_goals(TEXT)
    assert load_goals(path)[1].source.endswith("row 5")


def test_a_workbook_that_could_be_misread_is_refused(tmp_path):
    path = tmp_path / "goals.xlsx"
    save_workbook(path, [["PTV: Max < 1 Gy"]], [["PTV: Max < 2 Gy"]])
    with pytest.raises(ValueError, match="all hold goals"):
        load_goals(path)
    save_workbook(path, [["Goal", "Priority"], ["PTV: Max < 1 Gy", "=1+1"]])
    with pytest.raises(ValueError, match="row 2: a formula has no saved result"):
        load_goals(path)


def test_a_damaged_workbook_is_refused_or_unchanged(tmp_path):
    save_workbook(tmp_path / "goals.xlsx", [[line] for line in TEXT.splitlines()])
    for path in damaged_copies(tmp_path / "goals.xlsx", 60):
        try:
            assert load_goals(path) == parse_goals(TEXT)
        except ValueError as error:
            assert "goals.xlsx" in str(error)


def test_spreadsheet_text():
    formulas = ["=1+1", "+1", "-1", "@A1", "\t1", "  =1"]
    assert [spreadsheet_text(text) for text in formulas] == ["'" + text for text in formulas]
    assert spreadsheet_text("BODY - PTV: Max <= 5 Gy") == "BODY - PTV: Max <= 5 Gy"
