"""Goals from an Eclipse clinical protocol."""

from decimal import Decimal
from xml.etree.ElementTree import Element

from torchsfp.radiotherapy.formats.protocols.eclipse_items import (
    NoGoal,
    item_goal,
    measure_goal,
    number_in,
)
from torchsfp.radiotherapy.formats.protocols.markup import foreign_xml
from torchsfp.radiotherapy.goals.errors import goal_error, remark
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.objective import Objective
from torchsfp.radiotherapy.goals.prescriptions import prescribe
from torchsfp.radiotherapy.goals.readings import as_meant, notes_of, warn_of

_ITEMS = ("Item", "MeasureItem")
_ROUNDING = Decimal("2e-5")  # a total dose is a multiple of a fraction's dose of six digits
_NEAR_PRESCRIPTION = Decimal("0.85"), Decimal("1.1")


def read_protocol(root: Element, name: str, prescription: float | None) -> list[Goal | Objective]:
    if root.tag != "Protocol" or root.find("Phases") is None:
        raise foreign_xml(root.tag)
    phases = [phase for phase in root.iterfind("Phases/Phase") if _items(phase)]
    if not phases:
        raise ValueError("this Eclipse protocol holds no plan objectives and no quality indices")
    phase, *others = phases
    doubts = [
        f"{name}: only the phase {phase.get('ID')!r} is read. The phase {other.get('ID')!r}, with "
        f"{len(_items(other))} goals, is another plan; to read it, save it as a protocol by itself."
        for other in others
    ]
    stated = _read_goals(phase, name, doubts)
    if not stated:
        raise ValueError(f"the protocol holds no goal that can be used. {' '.join(doubts)}")
    goals, notes = _without_repeats(stated), []
    if count := len(stated) - len(goals):
        notes.append(f"{name}: {count} plan objectives repeat a quality index, and count once.")
    if count := len(phase.findall("ObjectiveTemplate//StructureObjectives/*")):
        notes.append(f"{name}: its {count} optimiser settings are no goals, and are not read.")
    if prescription is None and any(goal.needs_prescription for goal in goals):
        prescription = _prescription(phase, stated, name, doubts)
    warn_of([*notes_of(goals), *doubts])
    return prescribe([goal.noting(*doubts, *notes) for goal in goals], [], prescription)


def _items(phase: Element) -> list[Element]:
    return [each for each in phase.iterfind("Prescription/*") if each.tag in _ITEMS]


def _read_goals(phase: Element, name: str, doubts: list[str]) -> list[tuple[str, Goal]]:
    """Each goal with its element's tag. `doubts` gains a note for each element that gives none."""
    goals, counts = [], dict.fromkeys(_ITEMS, 0)
    # Some writers count priorities from 0.
    first_priority = (
        0 if any(p.text == "0" for p in phase.iterfind("Prescription/*/Priority")) else 1
    )
    for item in _items(phase):
        counts[item.tag] += 1
        source, region = f"{name}, {item.tag} {counts[item.tag]}", item.get("ID", "").strip()
        try:
            if item.tag == "Item":
                goal = item_goal(item, region, source, number_in(phase, "FractionCount"))
            else:
                goal = measure_goal(item, region, source, first_priority)
            goals.append((item.tag, as_meant(goal)))
        except NoGoal as reason:
            doubts.append(remark(source, region, f"not used, because {reason}"))
        except ValueError as error:
            raise goal_error(source, region, str(error)) from None
    return goals


def _without_repeats(stated: list[tuple[str, Goal]]) -> list[Goal]:
    """Of a goal stated in both forms the quality index stays, which may have a variation."""
    indices: dict[object, list[Decimal]] = {}
    for tag, goal in stated:
        if tag == "MeasureItem" and goal.is_planned and goal.dose.unit == "Gy":
            indices.setdefault(_but_for_dose(goal), []).append(goal.dose.number)

    def is_repeat(goal: Goal) -> bool:
        doses = indices.get(_but_for_dose(goal), [])
        return any(abs(dose - goal.dose.number) <= _ROUNDING * dose for dose in doses)

    return [goal for tag, goal in stated if tag == "MeasureItem" or not is_repeat(goal)]


def _but_for_dose(goal: Goal) -> object:
    return goal.region, goal.volume, goal.sign[0]


def _prescription(
    phase: Element, stated: list[tuple[str, Goal]], name: str, doubts: list[str]
) -> float | None:
    """The plan template's dose. Protocols are made from copies, so it may be another course's."""
    fields = ("DosePerFraction", "FractionCount", "PrescribedPercentage")
    dose, fractions, share = (number_in(phase, f"PlanTemplate/{each}") for each in fields)
    if not dose or not fractions:
        return None
    total, (low, high) = dose * fractions, _NEAR_PRESCRIPTION
    asked = [goal.dose.number for tag, goal in stated if tag == "Item" and goal.sign[0] == ">"]
    template = f"the plan template's {fractions:f} x {dose:f} Gy"
    if (
        number_in(phase, "FractionCount") in (None, fractions)
        and share in (None, 1)
        and (not asked or any(low <= each / total <= high for each in asked))
    ):
        doubts.append(f"{name}: doses in % refer to {template}, as no prescription is given.")
        return float(total)
    doubts.append(
        f"{name}: {template} does not fit the rest of the protocol, so its doses in % "
        "need a prescription to be given."
    )
    return None
