"""The regions that PortPy's criteria build from structures."""

import re

_LONGEST_REGION = 500


def definition(stated: object) -> str:
    """In the notation of regions. PortPy writes a margin in mm, with no unit."""
    if isinstance(stated, dict):
        stated = stated.get("expression")
    if not isinstance(stated, str) or len(stated) > _LONGEST_REGION:
        raise ValueError(f"the structure_def {str(stated)[:40]!r} is no short expression")
    margin = r" ?([-+]) ?(\d+(?:\.\d+)?)(?= ?(?:[-+&|)]|$))"
    return re.sub(margin, r" \1 \2 mm", " ".join(stated.split()))


def spelt_out(text: str, definitions: dict[str, str], within: tuple[str, ...] = ()) -> str:
    """The text with the definitions of the names in it, other than those it is `within`."""
    if text in definitions and text not in within:
        return spelt_out(definitions[text], definitions, (*within, text))

    def defined(word: re.Match[str]) -> str:
        if word[0] not in definitions or word[0] in within:
            return word[0]
        return f"({spelt_out(word[0], definitions, within)})"

    region = re.sub(r"\w+(?:[-.]\w+)*", defined, text) if within else text
    if len(region) > _LONGEST_REGION:
        raise ValueError(f"its structure_def is longer than {_LONGEST_REGION} characters")
    return region


def is_open_to_order(region: str) -> bool:
    """Whether working from left to right would give another region than the notation's order."""
    count, groups = 1, []
    while count:
        groups += re.findall(r"\(([^()]*)\)", region)
        region, count = re.subn(r"\([^()]*\)", "_", region)
    late = r"(?:[+|]| -)(?! [\d.]+ mm).*&|(?:[+|&]| -)(?! [\d.]+ mm).*[-+] [\d.]+ mm"
    return any(re.search(late, each) for each in (*groups, region))
