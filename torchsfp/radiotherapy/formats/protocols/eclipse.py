"""Goals from an Eclipse clinical protocol, or from its template of clinical goals."""

from decimal import Decimal
from xml.etree.ElementTree import Element

from torchsfp.radiotherapy.formats.protocols.eclipse_codes import is_same_point, settled
from torchsfp.radiotherapy.formats.protocols.eclipse_items import (
    Measure,
    item_goal,
    number_in,
    read_measure,
)
from torchsfp.radiotherapy.formats.protocols.entries import entry
from torchsfp.radiotherapy.formats.protocols.markup import foreign_xml
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.objective import Objective
from torchsfp.radiotherapy.goals.prescriptions import prescribe
from torchsfp.radiotherapy.goals.readings import as_meant, notes_of, warn_of

_ITEMS = ("Item", "MeasureItem")
_NEAR_PRESCRIPTION = Decimal("0.85"), Decimal("1.1")


def read_protocol(root: Element, name: str, prescription: float | None) -> list[Goal | Objective]:
    # A template of clinical goals is laid out as one phase with no plan template.
    if root.tag == "DoseObjectives":
        phases = [root]
    elif root.tag == "Protocol" and root.find("Phases") is not None:
        phases = root.findall("Phases/Phase")
    else:
        raise foreign_xml(root.tag)
    if not (phases := list(filter(_items, phases))):
        raise ValueError("this Eclipse protocol holds no plan objectives and no quality indices")
    phase, *others = phases
    doubts = [
        f"{name}: only the phase {phase.get('ID')!r} is read. The phase {other.get('ID')!r}, with "
        f"{len(_items(other))} goals, is another plan; to read it, save it as a protocol by itself."
        for other in others
    ]
    notes: list[str] = []
    stated = _read_goals(phase, name, doubts, notes)
    if not stated:
        raise ValueError(f"the protocol holds no goal that can be used. {' '.join(doubts)}")
    goals = _without_repeats(stated)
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


def _read_goals(
    phase: Element, name: str, doubts: list[str], notes: list[str]
) -> list[tuple[str, Goal]]:
    """Each goal with its element's tag. `doubts` gains a note for each element that gives none."""
    read: list[Goal | Measure] = []
    counts = dict.fromkeys(_ITEMS, 0)
    # Some writers count priorities from 0.
    priorities = ((p.text or "").strip() for p in phase.iterfind("Prescription/*/Priority"))
    first_priority = 0 if "0" in priorities else 1
    for item in _items(phase):
        counts[item.tag] += 1
        source, region = f"{name}, {item.tag} {counts[item.tag]}", item.get("ID", "").strip()
        with entry(source, region, doubts):
            if item.tag == "Item":
                read.append(item_goal(item, region, source, number_in(phase, "FractionCount")))
            else:
                read.append(read_measure(item, region, source, first_priority))
    measures = [each for each in read if isinstance(each, Measure)]
    indices = iter(settled(measures, [each for each in read if isinstance(each, Goal)], notes))
    return [
        ("Item", as_meant(each))
        if isinstance(each, Goal)
        else ("MeasureItem", as_meant(next(indices)))
        for each in read
    ]


def _without_repeats(stated: list[tuple[str, Goal]]) -> list[Goal]:
    """Of a goal stated in both forms the quality index stays, which may have a variation."""
    indices = [goal for tag, goal in stated if tag == "MeasureItem"]

    def is_repeat(goal: Goal) -> bool:
        return any(each.sign[0] == goal.sign[0] and is_same_point(each, goal) for each in indices)

    return [goal for tag, goal in stated if tag == "MeasureItem" or not is_repeat(goal)]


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
