"""Parse XML and JSON safely, and say what a foreign file of either seems to be."""

import json
import re
from decimal import Decimal
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

_READABLE = (
    "goals are read from text, CSV, .xlsx, Eclipse's clinical protocols and goal templates (XML) "
    "and PortPy's criteria (JSON)"
)
_XML_KINDS = {
    "structuretemplate": "an Eclipse structure template, which holds no goals",
    "objectivetemplate": "an Eclipse template of optimisation objectives",
    "plantemplate": "an Eclipse plan template, which holds no goals",
    "workbook": "an Excel 2003 XML spreadsheet; save it as .xlsx or CSV",
    "html": "a web page",
    "svg": "a drawing",
}
_JSON_KINDS = {
    "torchsfp": "the summary of a torchsfp run",
    "criteria": "a list of clinical criteria, but not in PortPy's layout",
    "ScoreTemplates": "a plan scorecard",
    "resourceType": "a FHIR resource",
}


def is_xml(text: str) -> bool:
    # A goal's structure may be named "<ring>", but then a colon follows.
    return re.match(r"\s*<(?:[?!]|[A-Za-z_](?![^<>]*>[^<>\n]*:))", text) is not None


def parse_xml(text: str) -> Element:
    """The root element. Tags lose their namespace prefixes."""
    builder, parser = TreeBuilder(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartDoctypeDeclHandler = _refuse_doctype
    parser.StartElementHandler = lambda tag, attributes: builder.start(_local(tag), attributes)
    parser.EndElementHandler = lambda tag: builder.end(_local(tag))
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(text.strip(), True)
    except expat.ExpatError as error:
        if re.match(r"\s*<html", text, re.IGNORECASE):
            raise foreign_xml("html") from None
        raise ValueError(f"the file seems to be XML, but is damaged or cut off ({error})") from None
    return builder.close()


def foreign_xml(root: str) -> ValueError:
    kind = _XML_KINDS.get(root.lower(), f"XML with the root element <{root[:40]}>")
    return ValueError(f"the file seems to be {kind}; {_READABLE}")


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(?:\[\s*)*(?:\{\s*["}]|\[\s*(?:"|\]\s*$|[-\d.]+\s*,))', text))


def parse_json(text: str) -> object:
    """Numbers stay as they were written."""
    try:
        return json.loads(text, parse_float=Decimal, object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        cause = f"the file seems to be JSON, but is damaged or cut off ({error})"
        raise ValueError(cause) from None


def foreign_json(value: object) -> ValueError:
    first = value[0] if isinstance(value, list) and value else value
    keys = list(first) if isinstance(first, dict) else []
    listed = f" with the keys {', '.join(repr(key[:30]) for key in keys[:6])}" if keys else ""
    kind = next((f": {_JSON_KINDS[key]}" for key in keys if key in _JSON_KINDS), listed)
    return ValueError(f"the file seems to be JSON{kind}; {_READABLE}")


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    found: dict[str, object] = {}
    for key, value in pairs:
        if key in found and found[key] != value:
            raise ValueError(f"the key {key[:40]!r} is given twice in one object")
        found[key] = value
    return found


def _refuse_doctype(name: str, *_: object) -> None:
    # Only a DOCTYPE can declare entities, which expand without bound or read other files.
    if name.lower() in _XML_KINDS:
        raise foreign_xml(name)
    raise ValueError(
        "XML with a DOCTYPE is not read, since it can declare entities; Eclipse writes none"
    )


def _local(tag: str) -> str:
    return tag.rpartition(":")[2]
