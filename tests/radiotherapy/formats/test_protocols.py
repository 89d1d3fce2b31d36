import csv
import operator
import re
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.radiotherapy.formats.support import damaged_copies
from torchsfp.radiotherapy import Case, GoalError, evaluate, load_goals, parse_goals

MAYO = "Structure IDs,Structure Codes,IDAliases,CodeAliases,DVH Objective,Evaluation Point,"
MAYO += "Variation,Priority,Met,Achieved\n"
SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


def read(path, **options):
    """The goals, and all warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        goals = load_goals(path, **options)
    return goals, "\n".join(str(each.message) for each in caught)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("protocols") / "protocol"

    def write_and_read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read(path, **options)

    return write_and_read


def texts(goals):
    return [goal.text for goal in goals]


def case_of(*names):
    """Each structure is one voxel of 1 cc. The first gets 1 Gy, the next 2 Gy."""
    structures = {name: [row] for row, name in enumerate(names)}
    return Case(np.arange(1.0, len(names) + 1)[:, None], structures, voxel_size_mm=10)


@pytest.mark.parametrize(
    "header",
    [
        "Structure ID,Structure Code,Aliases,DVH Objective,Evaluator,Variation,Priority",
        "StructureName,StructureCode,Aliases,DVHObjective,Evaluator,VariationAcceptable,Priority",
        "Structure ID(s),Structure Code(s),IDAliases,DVH Objective,Evaluation Point,Variation,Prio",
    ],
)
def test_mayo_headings(load, header):
    goals, warned = load(f"{header}\nCord,7647|9680,Canal | Myelon,D0.03cc[cGy],<=4500,4725,2\n")
    line = "Cord: D0.03cc <= 4500 cGy, variation 4725, priority 2, aliases Canal|Myelon"
    assert (goals, warned) == (parse_goals(line), "")


@pytest.mark.parametrize(
    ("row", "text", "warning"),
    [
        ("A,,,,D95%[Gy],>=43.7Gy,,,Goal,44 Gy", "A: D95% >= 43.7 Gy", ""),
        ("A|B,,,,MeanDose[Gy],<26,n/a,1", "A: Mean < 26 Gy", ""),
        ("A,,,,GI50%[%],<=5,6,1", "A: GI50% <= 5", ""),
        ("A,,,,CN95%[%],>=0.7,0.6,1", "A: CN95% >= 0.7", ""),
        ("A,,,,CN95%[%],<=1.2,1.5,1", "A: CI95% <= 1.2", "read as the conformity index"),
        ("A,,,,CV9Gy[cc],>=100,105,1", "A: CV9Gy >= 100 cc", "stricter than the limit"),
        ("A,,,,V9Gy[%],>=100,105,1", "A: V9Gy >= 100%", "stricter than the limit"),
        ("A,,,,V9Gy[%],<=98,102.9,1", "A: V9Gy <= 98%", ""),
        ("A,,,,V9Gy[cc],<0,,1", "A: V9Gy <= 0 cc", "the sign is read as <="),
        ("A,,,,Max[Gy],<5,,High", "A: Max < 5 Gy", "priority 'High' is no whole number"),
        (",,,,Max[Gy],<5", "Heart: Max < 5 Gy", ""),
        (",7088,,,Max[Gy],<5", "Heart: Max < 5 Gy", ""),
        (",7310,,,Max[Gy],<5", "7310: Max < 5 Gy", ""),
        (",,Lung,,Max[Gy],<5", "Lung: Max < 5 Gy", ""),
        ("A,,,,Max[Gy],,,1", None, "line 3 ('A: Max[Gy]'): not used"),
        ("A,,,,Mean[Gy],=50,,1", None, "line 3 ('A: Mean[Gy]'): not used"),
        ("PELVIS,,,,,,,,,", None, "line 3 ('PELVIS'): not used"),
    ],
)
def test_mayo_rows(load, row, text, warning):
    goals, warned = load(f"{MAYO}Heart,7088,,,Mean[cGy],<=400,420,1,,\n{row}\n")
    assert texts(goals[1:]) == [text] * bool(text)
    assert warning in warned and bool(warning) == bool(warned)
    assert set(warned.splitlines()) == {note for goal in goals for note in goal.notes}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("A,,,,Max[EQD2Gy],<5", "EQD2 is not supported"),
        ("A,,,,Max[Gy],5", "no <, <=, >= or > found"),
        ("A,,,,Max[Gy],<5,5-6", "the variation must be a number"),
        ("A,,,,Max[Gy],<5,>6", "points the other way"),
        ("A,,,,Max[Gy],<5,5,6,1,,,x", "under no heading"),
        ("A<5,,,,,", "unknown metric|no structure|must be"),
    ],
)
def test_a_bad_mayo_row_is_refused(load, row, cause):
    with pytest.raises(GoalError, match=f"line 2 .*({cause})"):
        load(MAYO + row)


@pytest.mark.parametrize(
    ("names", "found"),
    [
        (["Myelon", "Canal", "Spinal Cord"], "Spinal Cord"),
        (["Canal", "SPINAL_CORD"], "SPINAL_CORD"),
        (["Myelon", "canal"], "canal"),
        (["7647", "SpinalCanal"], "SpinalCanal"),
    ],
)
def test_aliases_find_structures_in_their_order(load, names, found):
    goals, _ = load(MAYO + "Spinal Cord,7647|SpinalCanal,Canal|Myelon,,Max[Gy],<9")
    outcome = evaluate(case_of(*names), goals, [1.0])
    assert outcome.goals[0].text == f"{found}: Max < 9 Gy"
    assert outcome.goals[0].value == names.index(found) + 1
    assert (f"are about {found!r}" in " ".join(outcome.notes)) == (found != "Spinal Cord")


def test_a_loose_name_takes_no_other_structure(load):
    goals, _ = load(MAYO + "PTV_5_4,,,,Max[Gy],<9\nLung_L,,,,Max[Gy],<9")
    with pytest.raises(GoalError, match="lacks 2 structures"):
        evaluate(case_of("PTV54", "Lung_R", "Lung"), goals, [1.0])


def test_a_prescription_is_needed_only_for_structures_that_the_case_has(load):
    goals, _ = load(MAYO + "PTV,,,,V95%[%],>=95,90\nCord,,,,Max[Gy],<9")
    assert evaluate(case_of("Cord"), goals, [1.0], skip_missing=True).met
    with pytest.raises(GoalError, match=r"line 2 .*>= 95%.*--prescription"):
        evaluate(case_of("Cord", "PTV"), goals, [1.0])


def test_a_volume_that_the_structure_cannot_spare_is_a_miss(load):
    goals, _ = load(MAYO + "Liver,,,,CV5Gy[cc],>=700,0.5\nLiver,,,,Max[Gy],<9")
    outcome = evaluate(case_of("Liver"), goals, [1.0])
    assert texts(outcome.criteria) == ["Liver: Max < 9 Gy"]
    spared = outcome.verdicts[1]
    assert (spared.value, spared.met, spared.within_variation) == (1, False, True)
    assert "too small" in outcome.notes[0] and not outcome.met


def element(tag, name, **fields):
    children = "".join(f"<{key}>{value}</{key}>" for key, value in fields.items())
    return f'<{tag} ID="{name}">{children}</{tag}>'


def item(modifier, total, parameter=0, name="A", **fields):
    doses = {"Dose": total / 20, "TotalDose": total} | fields
    return element("Item", name, Type=0, Modifier=modifier, Parameter=parameter, **doses)


def measure(kind, modifier, value, at="", absolute="false", name="A", **fields):
    fields |= {"Value": value, "TypeSpecifier": at, "ReportDQPValueInAbsoluteUnits": absolute}
    return element("MeasureItem", name, Type=kind, Modifier=modifier, **fields)


def phase(*items, name="First", template=(2.5, 20)):
    plan = element("PlanTemplate", "", DosePerFraction=template[0], FractionCount=template[1])
    body = f"<FractionCount>20</FractionCount><Prescription>{''.join(items)}</Prescription>{plan}"
    return f'<Phase ID="{name}">{body}</Phase>'


def protocol(*phases):
    return f'<?xml version="1.0"?>\n<Protocol><Phases>{"".join(phases)}</Phases></Protocol>'


@pytest.mark.parametrize(
    ("stated", "text", "warning"),
    [
        (item(0, 50, 95), "A: V50Gy >= 95%", ""),
        (item(1, 20, 30), "A: V20Gy <= 30%", ""),
        (item(3, 54), "A: Max <= 54 Gy", "read as an upper limit"),
        (item(7, 50), "A: Mean > 50 Gy", ""),
        (item(8, 26), "A: Mean < 26 Gy", ""),
        (item(9, 45), "A: Min > 45 Gy", ""),
        (item(10, 45, name="Médula &amp; co"), "Médula & co: Max < 45 Gy", ""),
        (item(10, 40, TotalDose=""), "A: Max < 40.0 Gy", ""),
        (item(10, 40, Dose=3), "A: Max < 40 Gy", "its TotalDose is used"),
        (measure(0, 1, 1.2), "A: CI100% < 1.2", ""),
        (measure(1, 4, 1.5, VariationAcceptable=2), "A: GM50% <= 1.5 cm", ""),
        (measure(2, 3, 98, 95, VariationAcceptable=95), "A: V95% >= 98%", ""),
        (measure(8, 1, 26, 0, "true"), "A: Mean < 26 Gy", ""),
        (measure(8, 0, 99, 100), "A: Mean > 99%", ""),
        (measure(7, 1, 45, 0, "true"), "A: Max < 45 Gy", "Type 7 is read as the maximum"),
        (measure(6, 0, 95, 100), "A: Min > 95%", "Type 6 is read as the minimum"),
        (measure(3, 1, 350, 15.9, "true"), "A: V15.9Gy < 0.35 cc", ""),
        (measure(4, 0, 95, 98), "A: D98% > 95%", ""),
        (measure(5, 1, 10.8, 950, "true"), "A: D950cc < 10.8 Gy", ""),
        (item(2, 50), None, "Item 2 ('A'): not used"),
        (item(4, 50), None, "Item 2 ('A'): not used"),
        (item(5, 50), None, "reference point"),
        (item(42, 50), None, "Modifier 42 is unknown"),
        (item(1, 50, 350), None, "more than the whole structure"),
        (item(10, 50, name=""), None, "names no structure"),
        (measure(3, 2, 30, 20), None, "is no bound"),
        (measure(3, 1, "", 20), None, "its Value is empty"),
        (measure(3, 1, "NaN", 20), None, "its Value is empty"),
        (measure(9, 1, 30, 20), None, "Type 9 is unknown"),
    ],
)
def test_eclipse_elements(load, stated, text, warning):
    goals, warned = load(protocol(phase(item(10, 60, name="Body"), stated)), prescription=50)
    assert texts(goals[1:]) == [text] * bool(text)
    assert warning in warned and bool(warning) == bool(warned)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_eclipse_encodings(load, encoding):
    goals, _ = load(protocol(phase(item(10, 30, name="Corazón"))), encoding)
    assert texts(goals) == ["Corazón: Max < 30 Gy"]


def test_a_goal_in_both_forms_counts_once_and_keeps_its_variation(load):
    index = measure(3, 1, 37, 8, VariationAcceptable=40, Priority=2)
    goals, _ = load(protocol(phase(item(1, 7.99999, 37), item(1, 9, 37), index)))
    assert goals == parse_goals("A: V9Gy <= 37%\nA: V8Gy < 37%, variation 40%, priority 2")


def test_a_variation_of_a_volume_is_in_cubic_millimetres_too(load):
    goals, _ = load(protocol(phase(measure(3, 1, 350, 8, "true", VariationAcceptable=500))))
    assert goals[0].fallback.text == "A: V8Gy < 0.5 cc"


@pytest.mark.parametrize(
    ("template", "given", "used"),
    [((2.5, 20), None, 50), ((2.5, 20), 52, 52), ((2.5, 28), None, None), ((4, 20), None, None)],
)
def test_the_plan_template_gives_the_prescription_only_if_it_fits(load, template, given, used):
    stated = phase(item(0, 47.5, 95), measure(2, 1, 5, 107), template=template)
    goals, warned = load(protocol(stated), prescription=given)
    assert goals[1].prescription == used
    assert ("plan template" in warned) == (given is None)


def template(*items):
    body = f'<Preview ID="T"/><Prescription>{"".join(items)}</Prescription>'
    return f"<DoseObjectives>{body}</DoseObjectives>"


def cord(modifier, **fields):
    return measure(5, modifier, 45, 0.1, "true", "Cord", **fields)


def target(modifier, **fields):
    return measure(4, modifier, 57, 95, "true", "PTV", **fields)


CORD, TARGET = "Cord: D0.1cc <= 45 Gy", "PTV: D95% >= 57 Gy"
EITHER_PROGRAM = pytest.mark.parametrize(
    ("upper", "lower", "maximum", "minimum"), [(3, 4, 6, 7), (4, 3, 7, 6)]
)


@EITHER_PROGRAM
@pytest.mark.parametrize("layout", [template, lambda *items: protocol(phase(*items))])
def test_variations_show_the_direction(load, layout, upper, lower, maximum, minimum):
    goals, warned = load(
        layout(
            cord(upper, VariationAcceptable=48, Priority=1),
            target(lower, VariationAcceptable=54),
            measure(maximum, upper, 64, 0, "true", "PTV", VariationAcceptable=66),
            measure(minimum, lower, 50, 0, "true", "PTV", VariationAcceptable=48),
            measure(8, upper, 26, 0, "true", "Parotid", VariationAcceptable=30),
        )
    )
    assert goals == parse_goals(
        f"{CORD}, variation 48, priority 1\n{TARGET}, variation 54\n"
        "PTV: Max <= 64 Gy, variation 66\nPTV: Min >= 50 Gy, variation 48\n"
        "Parotid: Mean <= 26 Gy, variation 30"
    )
    assert not warned and f"Type {maximum} is read as the maximum" in goals[0].notes[0]


@EITHER_PROGRAM
def test_without_a_variation_the_reading_is_told(load, upper, lower, maximum, minimum):
    goals, warned = load(
        template(cord(upper, VariationAcceptable=0), target(lower, VariationAcceptable=57))
    )
    assert texts(goals) == [CORD, TARGET]
    assert f"('{CORD}'): its Modifier {upper} is read as an upper limit" in warned
    assert f"('{TARGET}'): its Modifier {lower} is read as a lower limit" in warned
    extremes = (
        measure(maximum, upper, 64, 0, "true", "PTV"),
        measure(minimum, lower, 50, 0, "true", "PTV"),
    )
    goals, warned = load(template(*extremes))
    assert texts(goals) == ["PTV: Max <= 64 Gy", "PTV: Min >= 50 Gy"]
    assert warned.count("programs disagree") == 4


@EITHER_PROGRAM
def test_the_rest_of_the_file_settles_an_unusual_goal(load, upper, lower, maximum, minimum):
    organs = [measure(maximum, upper, 9, 0, "true", name, VariationAcceptable=10) for name in "AB"]
    unusual = measure(8, lower, 5, 0, "true"), measure(maximum, lower, 105, name="PTV")
    goals, warned = load(template(*organs, *unusual), prescription=50)
    assert texts(goals[2:]) == ["A: Mean >= 5 Gy", "PTV: Max >= 105%"]
    assert "variations of the file's other items" in warned and "other items of Types" in warned


@pytest.mark.parametrize("modifier", [3, 4])
def test_a_plan_objective_settles_the_index_that_repeats_it(load, modifier):
    stated = item(0, 20, 30), measure(3, modifier, 30, 20), item(8, 9), measure(6, 1, 9, 0, "true")
    goals, warned = load(protocol(phase(*stated)))
    assert texts(goals) == ["A: V20Gy >= 30%", "A: Mean < 9 Gy", "A: Max < 9 Gy"]
    assert "plan objective that it repeats" in warned


def test_a_variation_against_the_files_others_is_warned_of(load):
    goals, warned = load(template(*(cord(3, VariationAcceptable=each) for each in (48, 50, 40))))
    assert [goal.sign for goal in goals] == ["<=", "<=", ">="]
    assert re.findall(r"MeasureItem \d", warned) == ["MeasureItem 3"]


def test_a_templates_structure_code_is_another_name(load):
    coded = target(0).replace("<Type>", '<StructureCode Code="PTV_High"/><Type>')
    goals, _ = load(
        template(coded, cord(1).replace("<Type>", '<StructureCode Code="7647"/><Type>'))
    )
    assert [goal.aliases for goal in goals] == [("PTV_High",), ()]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("heading", ["Endpoint (grade >= 3)", "Toxicity [≥ G2]", "Note (if > 1)"])
def test_a_heading_may_hold_a_sign(load, heading, delimiter):
    table = f"Structure ID,DVH Objective,Evaluator,Priority,{heading}\nCord,Max[Gy],<=45,1,<1% risk"
    assert load(table.replace(",", delimiter)) == (
        parse_goals("Cord: Max <= 45 Gy, priority 1"),
        "",
    )


@pytest.mark.parametrize("heading", ["Volume >= 3", "Limit (if > 5 fractions)", "OAR (grade > 2)"])
@pytest.mark.parametrize("first", ["Structure ID,", ""])
def test_an_unknown_heading_with_a_sign_is_named(load, heading, first):
    with pytest.raises(GoalError, match=f"line 1 .'{re.escape(heading)}'.: unknown heading"):
        load(f"{first}DVH Objective,Evaluator,{heading}\nCord,Max[Gy],<=45,")


def test_further_phases_are_named(load):
    goals, warned = load(protocol(phase(), phase(item(8, 26)), phase(item(8, 5), name="Boost")))
    assert texts(goals) == ["A: Mean < 26 Gy"] and "The phase 'Boost'" in warned


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<StructureTemplate/>", "an Eclipse structure template"),
        ('<?xml version="1.0"?><ObjectiveTemplate/>', "template of optimisation objectives"),
        ("<project><Phases/></project>", "XML with the root element <project>"),
        ("<!DOCTYPE html><html><br></html>", "a web page"),
        ('{"criteria": [{"limit": "D95 > 5"}]}', "JSON: a list of clinical criteria"),
        ('{"criteria": [{"type": "max_d', "JSON, but is damaged or cut off"),
        ("<DoseObjectives><Prescription/></DoseObjectives>", "holds no plan objectives"),
        ('[{"roi": "PTV"}]', "JSON with the keys 'roi'"),
        ('<!DOCTYPE p [<!ENTITY a "aa">]><Protocol>&a;</Protocol>', "DOCTYPE is not read"),
        ("<Protocol>&a;</Protocol>", "damaged"),
        (protocol(phase(item(8, 26)))[:-9], "cut off"),
        (protocol(phase()), "holds no plan objectives"),
        (protocol(phase(item(5, 50))), "no goal that can be used.*reference point"),
        (protocol(phase(measure(3, 1, "x", 5))), "MeasureItem 1 .*Value must be a number"),
        (protocol(phase(measure(3, 1, 5, 5, ""))), "must be true or false"),
        (protocol(phase(measure(2, 1, 5, 5), template=("x", 1))), "DosePerFraction must be"),
    ],
)
def test_other_xml_and_json_are_refused_by_their_kind(load, text, cause):
    with pytest.raises(ValueError, match=f"protocol.*{cause}"):
        load(text)


def test_damage_raises_nothing_but_one_line(tmp_path):
    path = tmp_path / "protocol.xml"
    path.write_text(protocol(phase(item(0, 50, 95), measure(2, 1, 5, 107), measure(0, 1, 2))))
    for copy in damaged_copies(path, 200):
        try:
            read(copy)
        except ValueError as error:
            assert "protocol.xml" in str(error) and "\n" not in str(error)


def by_sorting(doses, metric, at, at_unit, unit):
    """A metric of voxels of 1 cc, with a prescription of 50 Gy."""
    gray = {"Gy": 1, "cGy": 0.01, "%": 0.5}
    if metric in ("V", "CV"):
        count = ((doses >= at * gray[at_unit]) == (metric == "V")).sum()
        return count if unit == "cc" else 100 * count / len(doses)
    if metric == "D":
        rank = max(1, int(np.ceil(round(at if at_unit == "cc" else at * len(doses) / 100, 9))))
        return np.sort(doses)[-rank] / gray[unit]
    return getattr(doses, metric.lower())() / gray[unit]


def random_case(names, size, seed=0):
    doses = np.random.default_rng(seed).uniform(0, 70, (len(names), size))
    structures = {name: np.arange(size) + row * size for row, name in enumerate(names)}
    case = Case(doses.reshape(-1, 1), structures, voxel_size_mm=10)
    return case, dict(zip(names, doses, strict=True))


def eclipse_measure(doses, kind, at, is_absolute):
    """The value of a quality index, in the unit of its `Value`."""
    metric, at_unit = {2: ("V", "%"), 3: ("V", "Gy"), 4: ("D", "%"), 5: ("D", "cc")}[kind]
    unit = "%" if not is_absolute else "cc" if metric == "V" else "Gy"
    return by_sorting(doses, metric, at, at_unit, unit) * (1000 if unit == "cc" else 1)


@given(
    st.integers(2, 5),
    st.sampled_from([(0, ">"), (1, "<"), (3, ">="), (3, "<="), (4, ">="), (4, "<=")]),
    st.integers(1, 60),
    st.integers(1, 99),
    st.booleans(),
    st.integers(0, 9),
)
def test_a_quality_index_holds_when_its_value_does(load, kind, sign, at, limit, absolute, seed):
    case, doses = random_case(["A"], 100, seed)
    limit *= 1000 if absolute and kind < 4 else 1
    looser = limit + (1 if "<" in sign[1] else -1)
    stated = measure(kind, sign[0], limit, at, str(absolute).lower(), VariationAcceptable=looser)
    goals, _ = load(protocol(phase(stated)), prescription=50)
    holds = SIGNS[sign[1]](eclipse_measure(doses["A"], kind, at, absolute), limit)
    assert evaluate(case, goals, [1.0]).met == holds


def test_every_row_of_real_mayo_tables_gets_its_verdict(real_files):
    paths = sorted(real_files.glob("protocols/*mayo/*.csv"))
    assert paths
    for path in paths:
        header, *rows = csv.reader(path.read_text("utf-8-sig").splitlines())
        column = next(i for i, heading in enumerate(header) if "Objective" in heading)
        case, doses = random_case(list(dict.fromkeys(row[0] for row in rows)), 2000)
        outcome = evaluate(case, read(path, prescription=50)[0], [1.0])
        planned = [row for row in rows if not row[column].startswith(("CN", "GI"))]
        assert len(outcome.verdicts) == len(rows)
        for row, verdict in zip(planned, outcome.goals, strict=True):
            parts = re.fullmatch(r"([A-Za-z]+)([\d.]*)(.*)\[(.*)\]", row[column]).groups()
            sign, limit = re.match(r"([<>]=?)([\d.]+)", row[column + 1]).groups()
            value = by_sorting(doses[row[0]], parts[0], float(parts[1] or 0), *parts[2:])
            assert verdict.value == pytest.approx(value)
            assert (verdict.limit, verdict.met) == (float(limit), SIGNS[sign](value, float(limit)))


def test_every_element_of_real_eclipse_protocols_gets_its_verdict(real_files):
    paths = sorted(real_files.glob("protocols/eclipse_xml/*.xml"))
    assert paths
    for path in paths:
        stated = list(ElementTree.parse(path).find("Phases/Phase/Prescription"))
        case, doses = random_case(list(dict.fromkeys(each.get("ID") for each in stated)), 2000)
        verdicts = evaluate(case, read(path, prescription=50)[0], [1.0]).goals
        found = [(v.text.split(":")[0], v.value, v.limit) for v in verdicts]
        for each in stated:
            name, fields = each.get("ID"), {child.tag: child.text for child in each}
            if each.tag == "MeasureItem":
                kind, at = int(fields["Type"]), float(fields["TypeSpecifier"])
                absolute = fields["ReportDQPValueInAbsoluteUnits"] == "true"
                scale = 1000 if absolute and kind < 4 else 1
                value = eclipse_measure(doses[name], kind, at, absolute) / scale
                limit = float(fields["Value"]) / scale
            elif fields["Modifier"] == "10":
                value, limit = doses[name].max(), float(fields["TotalDose"])
            else:
                value = by_sorting(doses[name], "V", float(fields["TotalDose"]), "Gy", "%")
                limit = float(fields["Parameter"])
            assert (name, pytest.approx(value), limit) in found
