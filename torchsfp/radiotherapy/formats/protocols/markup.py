"""Parse XML safely, and say what a file of XML or JSON seems to be."""

import json
import re
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

_READABLE = "goals are read from text, CSV, .xlsx and Eclipse clinical protocols (XML)"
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
    "criteria": "a list of clinical criteria, such as PortPy's",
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


def refuse_json(text: str) -> None:
    if not re.match(r'\s*(?:\[\s*)*(?:\{\s*["}]|\[\s*(?:"|\]\s*$|[-\d.]+\s*,))', text):
        return
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        value = None
    first = value[0] if isinstance(value, list) and value else value
    keys = list(first) if isinstance(first, dict) else []
    listed = f" with the keys {', '.join(repr(key[:30]) for key in keys[:6])}" if keys else ""
    kind = next((f": {_JSON_KINDS[key]}" for key in keys if key in _JSON_KINDS), listed)
    raise ValueError(f"the file seems to be JSON{kind}; {_READABLE}")


def _refuse_doctype(name: str, *_: object) -> None:
    # Only a DOCTYPE can declare entities, which expand without bound or read other files.
    if name.lower() in _XML_KINDS:
        raise foreign_xml(name)
    raise ValueError(
        "XML with a DOCTYPE is not read, since it can declare entities; Eclipse writes none"
    )


def _local(tag: str) -> str:
    return tag.rpartition(":")[2]
