"""Users' text in a figure: drawn as typed, whatever characters it holds."""

from functools import cache

from matplotlib import font_manager
from matplotlib.text import Text

from torchsfp.radiotherapy.report.terminal import printable

_FAMILY = "DejaVu Sans"  # comes with Matplotlib
_LONGEST = 48


def set_label(label: Text, text: str) -> None:
    """A character that no installed font has is shown as its escape, so names stay distinct."""
    text = "".join(
        char if _family_with(char) else char.encode("unicode_escape").decode()
        for char in printable(text)
    )
    if len(text) > _LONGEST:  # names, and goals, tend to differ at their ends
        text = f"{text[: _LONGEST // 2 - 1]}…{text[-_LONGEST // 2 :]}"
    families = dict.fromkeys([_FAMILY, *filter(None, map(_family_with, text))])
    label.set(text=text, fontfamily=list(families), parse_math=False, usetex=False)


@cache
def _family_with(char: str) -> str | None:
    if ord(char) in _characters(_FAMILY):
        return _FAMILY
    regular = {
        font.name
        for font in font_manager.fontManager.ttflist
        # "Last Resort" claims every character, and draws a placeholder for each.
        if (font.style, font.weight) == ("normal", 400) and "Last Resort" not in font.name
    }
    return next((family for family in sorted(regular) if ord(char) in _characters(family)), None)


@cache
def _characters(family: str) -> frozenset[int]:
    path = font_manager.findfont(font_manager.FontProperties(family=[family]))
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):  # removed or damaged since Matplotlib listed it
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())
