import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsfp.radiotherapy.goals.errors import GoalError
from torchsfp.radiotherapy.goals.notation import format_goals, parse_goals

SPELLINGS = {
    "PTV: D95% >= 50 Gy": [
        "PTV:D95>=50Gy",
        "  PTV :  d 95 %  ≥  50 GY  # coverage: the main goal",
        "PTV D95%[Gy] => 50",
        "PTV\tD_95% (Gy) > = 50\u00a0Gy",
        "\ufeffPTV：Ｄ９５％ ≧ ５０ Ｇｙ",
    ],
    "Spinal cord: D0.03cc < 4500 cGy": ["Spinal cord D0,03 cm³ < 4500cgy"],
    "Lungs-GTV: V20Gy < 30%": ["Lungs-GTV: v20 gy[%]<30"],
    "PTV: V95% >= 98%": ["PTV V95 % ≥ 98 %"],
    "Rectum: V50Gy < 2 cc": ["Rectum: V50Gy<2ml"],
    "Liver: CV15Gy >= 700 cc": ["Liver: cv15Gy[cc] >= 700"],
    "Liver: DC700cc <= 15 Gy": ["Liver dc700cc =< 15Gy"],
    "Node #2: Max <= 107%": ["Node #2: Dmax ≤ 107 % #hot", "Node #2: maximum dose <= 107%"],
    "Parotide é: Mean < 26.5 Gy": ["Parotide é: Dmean[Gy] < 26,5", "Parotide é D mean < 26.5 Gy"],
    "Cord: Mean < 45 Gy": ["Cord: MeanDose[Gy] < 45", "Cord: Mean[Gy(RBE)] < 45"],
    "Cord: V20Gy < 1 cc": ["Cord: V20GyRBE < 1 cc", "Cord: V20 Gy (RBE)[cc] < 1"],
    "Cord: Max < 45 Gy": ["Cord: Max < 45 Gy(RBE)", "Cord: Max < 45GyRBE", "Cord: Max < 45 GyE"],
    "PTV: GI50% <= 5": ["PTV: GI <= 5", "PTV gi50%[%] <= 5"],
    "z:ring <5mm>: Min > 1 Gy": [],
    "PTV: gEUD(a=-10) >= 50 Gy": ["PTV: EUD(−10) >= 50 Gy", "PTV: geud a = -10 [Gy] >= 50"],
    "minimize BODY - PTV: Mean": ["Minimise BODY - PTV Dmean", "BODY - PTV: minimize mean"],
    "maximize PTV: D95%": ["MAXIMISE PTV d95", "PTV: maximize D95%[Gy]"],
    "maximize PTV - 3 mm: V95%": ["PTV - 3 mm: maximise v95 % [%]"],
    "minimize (L | R) & Skin: CV20Gy[cc]": ["minimize (L | R) & Skin cv20gy (ml)"],
    "(PTV + 2 cm) - PTV: Max < 80%": ["(PTV + 2 cm) - PTV Dmax < 80 %"],
}


@pytest.mark.parametrize(("standard", "spellings"), SPELLINGS.items())
def test_spellings_give_the_standard_form(standard, spellings):
    goals = parse_goals("\n".join([standard, *spellings]), prescription=50)
    assert [goal.text for goal in goals] == [standard] * (1 + len(spellings))
    assert len(set(goals)) == 1


@pytest.mark.parametrize("line", ["Cord: D0.03 <= 45 Gy", "minimize Cord: D0.03"])
def test_a_small_bare_volume_is_a_percentage_with_a_warning(line):
    with pytest.warns(UserWarning, match="line 1 .*read as D0.03%.*write D0.03cc"):
        assert "D0.03%" in parse_goals(line)[0].text


def test_a_usual_bare_volume_gives_no_warning(recwarn):
    parse_goals("PTV: D2 < 54 Gy\nPTV: D95 > 50 Gy\nCord: D0.03% < 45 Gy")
    assert not recwarn


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Cord: Max < 45 Gy EQD2", "EQD2 is not supported"),
        ("Cord: D2cc[EQD2Gy] < 45", "EQD2 is not supported"),
        ("Cord EQD2 Max < 45 Gy", "EQD2 is not supported"),
        ("Cord: BED < 100 Gy", "BED is not supported"),
        ("Prostate Bed Max < 4", "needs a unit"),
        ("Lung: V5Gy < 30%, variation 350%", "above 100%"),
        ("Lung: V5Gy < 30%, variation 5 cc", "variation must be in %"),
        ("minimize PTV: CI", "no objective"),
    ],
)
def test_refusals_name_what_is_not_supported(line, cause):
    with pytest.raises(GoalError, match=cause):
        parse_goals(line)


def test_variations_and_aliases_survive_as_text():
    goals = parse_goals("Cord: Max < 45 Gy (variation <= 5000 cGy), priority 2, aliases A | B")
    assert format_goals(goals) == "Cord: Max < 45 Gy, variation 50 Gy, priority 2, aliases A | B"
    assert parse_goals(format_goals(goals)) == goals


def test_priorities():
    endings = ["", ", priority 2", " (Priority: 1)", " [priority=3] # why", " priority 10"]
    goals = parse_goals("\r\n".join(f"PTV: Min >= 1 Gy{ending}" for ending in endings))
    assert [goal.priority for goal in goals] == [None, 2, 1, 3, 10]


def test_a_structures_own_prescription_comes_first():
    goals = parse_goals(
        """
        Boost: D95% >= 100%
        Boost - Rectum: V95% >= 99%
        PTV: D95% >= 100%
        boost: Rx 7000 cGy
        Prescription = 50,4 Gy
        """,
        prescription=50.4,
    )
    assert [float(goal.prescription) for goal in goals] == [70, 70, 50.4]
    assert parse_goals(format_goals(goals)) == goals


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Lung: V20 < 30%", "V20 is ambiguous without a unit; write V20Gy or V20%"),
        ("PTV: D95% >= 50", "needs a unit"),
        ("PTV: D95% >= 95%", "needs a prescription"),
        ("PTV: D95%[Gy] >= 5000 cGy", "two units"),
        ("PTV: D95% >= 5,000 cGy", "ambiguous; write 5000 or 5.0000"),
        ("PTV: D95% >= 5.040 cGy", "ambiguous"),
        ("PTV: D95% >= 5 cc", "not in cc"),
        ("PTV: D50Gy >= 5 Gy", "not in Gy"),
        ("PTV: V50Gy >= 5 Gy", "not in Gy"),
        ("PTV: D101% >= 5 Gy", "above 100%"),
        ("PTV: Min >= -5 Gy", "negative"),
        ("PTV: Min >= 1e99 Gy", "out of range"),
        ("PTV: Min >= nan Gy", "must be a number"),
        ("PTV: Min >= #REF!", "#REF!"),
        ("PTV: Min 50 Gy", "no <"),
        ("PTV: Min ? 50 Gy", "Unicode"),
        ("PTV: Median >= 50 Gy", "unknown metric 'Median'"),
        ("PTV: near Max <= 50 Gy", "unknown metric 'near Max'"),
        ("PTV: gEUD <= 50 Gy", "exponent"),
        ("PTV: gEUD(0) <= 50 Gy", "exponent"),
        ("D95% >= 50 Gy", "no structure"),
        ("PTV: Min > 1 Gy; Core: Max < 1 Gy", "one goal a line"),
        ("PTV Min > 1 Gy Core Max < 1 Gy", "one goal a line"),
        ("PTV: Min > 1 Gy, priority 0", "whole number from 1"),
        ("minimize Core: V20", "ambiguous"),
        ("maximize PTV: D101%", "above 100%"),
        ("maximize PTV: V95%", "needs a prescription"),
        ("maximize PTV: V50Gy[Gy]", "not in Gy"),
        ("maximize PTV: D95%[cc]", "not in cc"),
        ("maximize PTV: Min, priority 1", "no priority"),
        ("minimize Core: Mean < 5 Gy", "no limit"),
        ("Prescription: 50", "needs a unit"),
        ("Prescription: 0 Gy", "above 0"),
        ("Bost: Prescription = 70 Gy", "no goal is about 'Bost'"),
        ("x" * 501, "longer than"),
    ],
)
def test_errors_name_the_line_and_the_cause(line, cause):
    with pytest.raises(GoalError, match=f"^line 3 .*{cause}"):
        parse_goals(f"# goals\n\n{line}")


def test_prescriptions_must_agree():
    with pytest.raises(GoalError, match=r"already given as 60\.0 Gy"):
        parse_goals("Prescription: 50 Gy", prescription=60)
    with pytest.raises(GoalError, match="above 0"):
        parse_goals("", prescription=float("nan"))


PIECES = [*"DV:#%,.()[]<>=≥-− \t\n05İ٣ſ", "PTV", "Gy", "cGy", "cc", "Max", "gEUD", "e9", "1,000"]
PIECES += ["minimize ", " priority ", "Rx", "Prescription: ", "D95%", " >= 50 Gy"]
VALID = [spelling for standard, others in SPELLINGS.items() for spelling in [standard, *others]]


@st.composite
def edited_goals(draw):
    text = draw(st.sampled_from(VALID))
    start = draw(st.integers(0, len(text)))
    return text[:start] + draw(st.sampled_from(PIECES)) + text[start + draw(st.integers(0, 3)) :]


@settings(derandomize=True, deadline=None, max_examples=800)
@given(st.text() | st.lists(st.sampled_from(PIECES)).map("".join) | edited_goals())
def test_any_text_gives_goals_that_read_back_or_a_goal_error(text):
    try:
        goals = parse_goals(text, prescription=50)
    except GoalError as error:
        assert str(error).startswith("line ")
        assert "\n" not in str(error)
    else:
        assert parse_goals(format_goals(goals)) == goals
